"""Update Vnmo and eta from the residual moveout of angle gathers."""

from pydantic import BaseModel, ConfigDict, Field


class RefineOptions(BaseModel):
    """Repeat depth migration and a residual moveout scan until the angle gathers are flat."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    iterations: int = Field(3, ge=1, le=50, description="The most migrations and updates.")
    tolerance: float = Field(
        0.001, ge=0, lt=1, description="Residual moveout that counts as flat, as a share of depth."
    )
    max_depth: float | None = Field(None, gt=0, description="Deepest image, m.")
    depth_step: float | None = Field(None, gt=0, description="Depth interval, m.")
    max_angle: float = Field(45.0, ge=10, le=70, description="Widest phase angle, degrees.")
    max_frequency: float | None = Field(None, gt=0, description="Highest frequency used, Hz.")
    spacing: float | None = Field(
        None, gt=0, description="Distance between analyses, m. By default, 128 midpoints."
    )
