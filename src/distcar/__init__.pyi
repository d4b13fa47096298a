# What editors and type checkers see of the names that __init__.py imports on first use.
from distcar.client import Client as Client
from distcar.compute.long_tables import expected_counts as expected_counts
from distcar.data.preparation.grid import grid_to_areas as grid_to_areas
from distcar.errors import CancelledError as CancelledError
from distcar.errors import DistcarError as DistcarError
from distcar.errors import DistcarWarning as DistcarWarning
from distcar.errors import FitError as FitError
from distcar.errors import InputError as InputError
from distcar.evaluation.tuning import tune as tune
from distcar.jobs.plots import plot as plot
from distcar.jobs.runner import run as run
from distcar.jobs.summary import Summary as Summary
from distcar.models.erf.debiased import Debiased as Debiased
from distcar.models.erf.glmm import Glmm as Glmm
from distcar.models.erf.spar_forest import OnePass as OnePass
from distcar.models.erf.spar_forest import SparForest as SparForest
from distcar.models.estimate.small_area import SmallArea as SmallArea
from distcar.models.predict.auto import Auto as Auto
from distcar.models.predict.car import Car as Car
from distcar.models.predict.car_forest import CarForest as CarForest
from distcar.models.predict.car_forest import SarForest as SarForest
from distcar.models.predict.forest import Forest as Forest
from distcar.models.predict.grf import GeographicalForest as GeographicalForest
from distcar.models.predict.linear import Linear as Linear
from distcar.models.predict.registry import load_model as load_model
from distcar.models.predict.registry import make_model as make_model
from distcar.spec import CompareSpec as CompareSpec
from distcar.spec import ErfSpec as ErfSpec
from distcar.spec import EstimateSpec as EstimateSpec
from distcar.spec import PredictSpec as PredictSpec

__version__: str
