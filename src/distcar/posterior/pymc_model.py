"""A LatentModel in PyMC, put together from the twins of its likelihood and its terms."""

from distcar.posterior.conditional import PREDICTOR
from distcar.posterior.design import Design
from distcar.posterior.model import LatentModel
from distcar.posterior.symbolic import add_log_density, pm, pt

COEFFICIENTS, HYPERPARAMETERS = "coefficients", "hyperparameters"


def effect_variable(model: LatentModel, name: str) -> str:
    """The deterministic that holds a term's effect, or the predictor."""
    return name if name == PREDICTOR else f"effect_{[term.name for term in model.terms].index(name)}"


def build_model(model: LatentModel) -> pm.Model:
    """Its deterministics are the coefficients, the linked hyperparameters, the effects and the predictor."""
    design, unit = Design(model), model.likelihood.unit
    with pm.Model() as built:
        at = {one.name: one.twin() for one in model.hyperparameters()}
        twins = {term.name: term.twin(at, unit) for term in model.terms}
        intercept = unit * pm.Flat("intercept", shape=1)
        coefficients = pt.concatenate([intercept, *(twins[name].coefficients for name in list(design.places)[1:])])
        add_log_density(-(pt.dot(design.intercept_root, coefficients[: len(design.intercept_root)]) ** 2) / 2)

        predictor = pt.zeros(model.size) + model.offset + design.origin + intercept[0]
        predictor = sum((twin.on_rows for twin in twins.values()), predictor)
        model.likelihood.twin(predictor, at)

        pm.Deterministic(COEFFICIENTS, coefficients)
        pm.Deterministic(PREDICTOR, predictor)
        for name, twin in twins.items():
            if twin.effect is not None:
                pm.Deterministic(effect_variable(model, name), twin.effect)
        if at:
            pm.Deterministic(HYPERPARAMETERS, pt.stack(list(at.values())))
    return built
