"""Anisotropic NMO, dip moveout, stack and migration of prestack seismic lines, on Dask.

The names in ``__all__`` are the public interface; every submodule is private. Each name loads
on first use, because the numerical stack takes seconds to import and ``--help`` should not.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# One line for each module, and the public names that it defines.
_PUBLIC = {
    "_support.errors": ("DmoflowError", "DmoflowWarning", "InputError", "RunError"),
    "physics.vti": ("dip_vnmo", "dmo_factor", "group_velocity", "phase_velocity", "thomsen_to_nmo"),
    "physics.layers": ("effective_to_interval", "interval_to_effective"),
    "physics.converted": (
        "apparent_slowness",
        "conversion_point",
        "dispersal",
        "prestack_migration_curve",
    ),
    "physics.two_dips": ("eta_from_two_dips",),
    "physics.residual_moveout": (
        "depth_error_to_time",
        "exact_residual_moveout",
        "group_to_phase_angle",
        "phase_to_group_angle",
        "residual_moveout",
    ),
    "survey.model": ("make_survey",),
    "survey.store": ("open_survey",),
    "survey.write": ("write_survey",),
    "survey.verify": ("verify",),
    "survey.ingest": ("ingest",),
    "survey.export": ("export",),
    "survey.info": ("info",),
    "velocity.model": ("Velocity",),
    "velocity.files": ("read_velocity", "write_velocity"),
    "modelling.synth": ("synth",),
    "steps.filters": ("agc", "bandpass", "gain", "mute"),
    "steps.statics": ("statics",),
    "steps.nmo": ("nmo",),
    "steps.dmo": ("dmo",),
    "steps.stack": ("stack",),
    "steps.migrate": ("migrate",),
    "steps.angle_gathers": ("angle_gathers",),
    "steps.save": ("save",),
    "inversion.scans": ("scan_eta", "scan_velocity", "scan_velocity_eta"),
    "inversion.slopes": ("measure_slopes",),
    "inversion.estimate": ("estimate_velocity",),
    "inversion.migration_update": ("refine_velocity", "scan_residual_moveout"),
    "pipeline.run": ("check", "run"),
    "pipeline.jobs": ("cancel", "status", "submit"),
    "viz.plots": (
        "plot_comparison",
        "plot_fk",
        "plot_gather",
        "plot_section",
        "plot_time_slice",
    ),
    "viz.velocity_plots": ("plot_semblance", "plot_velocity"),
    "viz.geometry_plots": ("plot_fold", "plot_geometry"),
    "viz.angle_plots": ("plot_angle_gather",),
    "viz.explorer": ("explore",),
    "viz.report": ("report",),
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'dmoflow' has no attribute {name!r}")
    value = getattr(import_module(f"dmoflow.{_HOME[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
