"""Every method's options, told apart by `method`."""

from typing import Annotated, Any, get_args

from pydantic import Field

from service.methods.auto import AutoOptions
from service.methods.base import MethodOptions
from service.methods.blips import BlipsOptions
from service.methods.did import DidOptions
from service.methods.kriging import KrigingOptions
from service.methods.plan.options import PlanOptions
from service.methods.series import SeriesOptions
from service.methods.synctwin import SyncTwinOptions
from service.methods.tasc import TascOptions
from service.methods.weighting import (
    AugmentedScOptions,
    PlugInOptions,
    RobustScOptions,
    ScOptions,
    SdidOptions,
    TscOptions,
)

AnyOptions = (
    AutoOptions
    | KrigingOptions
    | SeriesOptions
    | TascOptions
    | TscOptions
    | ScOptions
    | RobustScOptions
    | AugmentedScOptions
    | PlugInOptions
    | SdidOptions
    | DidOptions
    | BlipsOptions
    | SyncTwinOptions
    | PlanOptions
)
EstimatorOptions = Annotated[AnyOptions, Field(discriminator="method")]

DEFAULT_METHOD = "auto"
OPTIONS_BY_METHOD: dict[str, type[MethodOptions[Any]]] = {
    options.model_fields["method"].default: options for options in get_args(AnyOptions)
}
