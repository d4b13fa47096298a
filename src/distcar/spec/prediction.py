"""Jobs that predict areas with no value, or compare the models that could."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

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
    linear: Many[str] = Field([], description="car-forest, sar-forest: features that enter as linear terms.")
    pca: Many[str] = Field([], description="Groups of features to replace by principal components, as name=a+b+c.")
    max_correlation: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None, description="Drop a feature that is more correlated than this with another."
    )
    log: bool = Field(False, description="Model the logarithm; results are on the original scale.")
    neighbours: Many[Count] = Field([], description="Without boundaries or a graph: link the D nearest.")
    trees: Many[Count] = Field([], description="Trees in a forest.")
    mtry: Many[Count] = Field([], description="Features tried at each split. Default: a third.")
    min_node: Many[Count] = Field([], description="Split a node while it holds more rows than this.")
    iterations: Many[Count] = Field([], description="Rounds of forest and CAR model. Default: the best of up to 10.")
    bandwidth: Many[Count] = Field([], description="grf: nearest areas that a local forest is grown on.")
    local_weight: Many[Annotated[float, Field(ge=0, le=1)]] = Field(
        [], description="grf: weight of the local forest, from 0 to 1."
    )
    engine: Engine = Field("laplace", description="Posterior engine.")
    search: Literal["halving", "exhaustive"] = Field("halving", description="How a tuning grid is searched.")
    folds: Annotated[int, Field(ge=2)] | None = Field(
        None, description="Folds for cross-validation. Default: 10 in predict, 5 in compare."
    )
    cv: Literal["random", "spatial", "areas", "forecast"] | None = Field(
        None,
        description="The folds; areas and forecast need --period. Default: random, or like the rows to predict.",
    )


class PredictSpec(ModellingSpec):
    """Fit on the areas that have a target, and predict the rest."""

    kind: Literal["predict"] = "predict"
    target: Many[str] = Field([], description="Column to predict; several are predicted one by one.")
    model: Model = Field("auto", description="The model.")
    explain: bool = Field(
        False, description="Add permutation importance and partial dependence, at the cost of a refit."
    )
    save_model: bool = Field(False, description="Write the fitted model into the result folder.")
    from_model: str | None = Field(None, description="A saved model to predict with, in place of fitting one.")

    @model_validator(mode="after")
    def _has_a_target(self) -> Self:
        if not self.target and self.from_model is None:
            raise ValueError("'target' (--target) is needed.")
        return self


class CompareSpec(ModellingSpec):
    """Score several models on the same held-out areas."""

    kind: Literal["compare"] = "compare"
    target: str = Field(description="Column to predict.")
    models: Many[Model] = Field([], description="The models to compare. Default: the quick ones that suit the data.")
    repeats: Count = Field(1, description="Times that the areas are split afresh.")
    holdout: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None, description="In place of folds: hold out this share of the areas in each repeat."
    )
    inner_folds: int = Field(5, ge=2, description="Folds for the tuning inside each training set.")
    group: str | None = Field(None, description="Column, such as a region, to give scores by.")
