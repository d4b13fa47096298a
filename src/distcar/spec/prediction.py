"""Jobs that predict areas with no value, or compare the models that could."""

from typing import Literal

from pydantic import Field

from distcar.spec.base import Count, Engine, Many, StudySpec

Model = Literal[
    "auto",
    "car-forest",
    "sar-forest",
    "linear",
    "car",
    "forest",
    "grf",
    "lag-forest",
    "esf-forest",
    "spatial-forest-pl",
    "spatial-forest-np",
    "tprs",
    "forest-tprs",
    "tprs-forest",
    "forest-with-tprs",
    "kriging-pls",
]


class ModellingSpec(StudySpec):
    """What `predict` and `compare` share. One value fixes a setting; several make a tuning grid."""

    features: Many[str] = Field([], description="Columns to predict from. Default: all with no other role.")
    exclude: Many[str] = Field([], description="Columns to leave out of the features.")
    log: bool = Field(False, description="Model the logarithm; results are on the original scale.")
    neighbours: Many[Count] = Field([], description="Link each area to its D nearest.")
    trees: Many[Count] = Field([], description="Trees in a forest.")
    mtry: Many[Count] = Field([], description="Features tried at each split.")
    min_node: Many[Count] = Field([], description="Split a node while it holds more rows than this.")
    iterations: Many[Count] = Field([], description="Rounds of forest and CAR model.")
    engine: Engine = Field("laplace", description="Posterior engine.")
    folds: int = Field(10, ge=2, description="Folds for cross-validation.")
    cv: Literal["random", "spatial"] = Field("random", description="How areas are put into folds.")


class PredictSpec(ModellingSpec):
    """Fit on the areas that have a target, and predict the rest."""

    kind: Literal["predict"] = "predict"
    target: Many[str] = Field(min_length=1, description="Column to predict.")
    model: Model = Field("auto", description="The model.")


class CompareSpec(ModellingSpec):
    """Score several models on the same held-out areas."""

    kind: Literal["compare"] = "compare"
    target: str = Field(description="Column to predict.")
    models: Many[Model] = Field([], description="The models to compare.")
