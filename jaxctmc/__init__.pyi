# The public names. `lazy_loader` reads this file when the package is imported.

from . import methods as methods
from . import models as models
from .api.differentiable import differentiable as differentiable
from .api.distribution import distribution as distribution
from .api.fit import fit as fit
from .api.fixed_times import expectation as expectation
from .api.fixed_times import hessian as hessian
from .api.fixed_times import sensitivity as sensitivity
from .api.likelihood import loglikelihood as loglikelihood
from .api.likelihood import posterior as posterior
from .api.loading import load_result as load_result
from .api.simulate import simulate as simulate
from .api.starts import StartAt as StartAt
from .api.stationary import stationary as stationary
from .definition.reaction import Event as Event
from .definition.reaction import Reaction as Reaction
from .errors import ModelError as ModelError
from .errors import ResultWarning as ResultWarning
from .errors import SimulationError as SimulationError
from .estimators.averaging.process import averaged as averaged
from .network.inputs import Input as Input
from .network.load import load as load
from .network.network import Network as Network
from .network.observables import CV as CV
from .network.observables import Autocorrelation as Autocorrelation
from .network.observables import Correlation as Correlation
from .network.observables import Covariance as Covariance
from .network.observables import Fano as Fano
from .network.observables import Firings as Firings
from .network.observables import FirstPassage as FirstPassage
from .network.observables import Integral as Integral
from .network.observables import Reached as Reached
from .network.observables import TimeAverage as TimeAverage
from .network.observables import Variance as Variance
from .results.distribution import Distribution as Distribution
from .results.estimate import Estimate as Estimate
from .results.fit import Fit as Fit
from .results.posterior import Posterior as Posterior
from .results.trajectories import Trajectories as Trajectories
from .run.settings import Execution as Execution

__version__: str
