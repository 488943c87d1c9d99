"""The keys of a pipeline file, but for those that steps, ingest and inversion define themselves."""

from importlib import import_module
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

TOP_LEVEL = {
    "input": "A SEG-Y or .su file, a store, a pattern or a list of files; or a mapping of `path` "
    "and ingest's options.",
    "velocity": "The model for the steps that need one. Without it they use the input store's.",
    "steps": "What to do, in order. Each is a name, or a name and its parameters.",
    "output": "A store (.zarr), or a SEG-Y (.sgy, .segy) or Seismic Unix (.su) file.",
    "report": "An HTML file of quality control. `true` puts it beside the output.",
    "work": "The folder for ingested stores and past records. Default: dmoflow-work, beside the "
    "output.",
    "cluster": "Where to run. Options on the command line overrule it.",
}

# Models that lower layers own, imported only for a pipeline that uses them.
_OPTIONS = {
    "ingest": ("survey.options", "IngestOptions"),
    "estimate": ("inversion.estimate", "EstimateOptions"),
    "refine": ("inversion.migration_update", "RefineOptions"),
}

Values = float | list[float] | list[list[float]] | None
# These words go into a batch script, where anything else could run as a command.
Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.,:-]*$", max_length=100)]


def options_model(name: str) -> type[BaseModel]:
    """Return the model of the options of "ingest", "estimate" or "refine"."""
    module, model = _OPTIONS[name]
    return getattr(import_module(f"dmoflow.{module}"), model)


class _Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, defer_build=True, coerce_numbers_to_str=True
    )


class VelocityValues(_Section):
    """A model given in the pipeline itself."""

    vnmo: Values = Field(None, description="NMO velocity, m/s.")
    eta: Values = Field(None, description="Anellipticity; 0 if left out.")
    qw: Values = Field(None, description="Muir's anellipticity, in place of eta.")
    vp0: Values = Field(None, description="Vertical P velocity, m/s: always an interval value.")
    vs0: Values = Field(None, description="Vertical S velocity, m/s.")
    epsilon: Values = Field(None, description="Thomsen's epsilon, with vp0.")
    delta: Values = Field(None, description="Thomsen's delta, with vp0.")
    time: float | list[float] | None = Field(None, description="The times of listed values, s.")
    midpoint: float | list[float] | None = Field(
        None, description="The midpoints, m, if each value is a list of lists."
    )
    interval: bool | None = Field(
        None, description="Interval values against vertical time, not effective ones."
    )
    wave: Literal["pp", "ps"] = Field("pp", description="`ps` for converted waves.")


class VelocityFile(_Section):
    """A model in a file."""

    file: str = Field(description="A table of picks, a Seismic Unix parameter file or a store.")
    interval: bool | None = Field(None, description="The table holds interval values.")
    wave: Literal["pp", "ps"] | None = Field(None, description="`ps` for converted waves.")
    time_unit: str | None = Field(None, description="Such as `ms`, if the header names none.")
    velocity_unit: str | None = Field(None, description="Such as `km/s` or `ft/s`, likewise.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, if in doubt.")


class Slurm(_Section):
    """Workers that the run starts as SLURM jobs, and stops when it ends."""

    jobs: int = Field(1, ge=1, le=10_000, description="How many jobs to queue.")
    cores: int = Field(4, ge=1, le=1024, description="Cores in each job.")
    processes: int = Field(1, ge=1, le=1024, description="Worker processes in each job.")
    memory: str = Field(
        "8GB", pattern=r"^[0-9]+(\.[0-9]+)? ?[MGT]i?B$", description="Memory of each job."
    )
    walltime: str = Field(
        "01:00:00",
        pattern=r"^([0-9]+-)?[0-9]+(:[0-9]{2}){0,2}$",
        description="Time limit of each job.",
    )
    queue: Word | None = Field(None, description="The partition.")
    account: Word | None = Field(None, description="The account to charge.")
    interface: Word | None = Field(
        None,
        description="The network interface that joins the nodes, such as ib0. Without it all "
        "binds to loopback, which serves one node only.",
    )
    tls: bool = Field(True, description="Mutual TLS, with keys made for this run.")


class Cluster(_Section):
    """Where to run: give one of `workers`, `scheduler` and `slurm`."""

    workers: int | None = Field(None, ge=1, description="Cores to use on this machine.")
    scheduler: str | None = Field(None, description="A running scheduler's address or file.")
    slurm: Slurm | None = Field(None, description="Start workers through SLURM.")
    tls_ca_file: str | None = Field(None, description="The authority that signed the cluster.")
    tls_cert: str | None = Field(None, description="This client's certificate.")
    tls_key: str | None = Field(None, description="This client's private key.")
    wait: float | None = Field(
        None, ge=0, description="How long there may be no workers, s: 30, or with SLURM 1800."
    )
