from . import answers as answers
from .data.readers.read import example as example
from .data.readers.read import read as read
from .dependence.correlation import Correlation as Correlation
from .dependence.matern import Matern as Matern
from .dependence.mixtures.gaussian import GaussianScaleMixture as GaussianScaleMixture
from .dependence.mixtures.huser_opitz_thibaud import HuserOpitzThibaud as HuserOpitzThibaud
from .dependence.mixtures.huser_wadsworth import HuserWadsworth as HuserWadsworth
from .dependence.mixtures.student_t import StudentTMixture as StudentTMixture
from .errors import HtsmWarning as HtsmWarning
from .errors import InputError as InputError
from .exploration.exploration import explore as explore
from .inference.fit import fit as fit
from .inference.mcmc.numpyro_kernels import AdaptiveRandomWalk as AdaptiveRandomWalk
from .inference.mcmc.numpyro_kernels import PaperGibbs as PaperGibbs
from .inference.mcmc.nuts import init_to_warm_start as init_to_warm_start
from .margins.censoring.censor import censor as censor
from .margins.laws.pareto import GeneralizedPareto as GeneralizedPareto
from .model.observe import observe as observe
from .model.simulate import simulate as simulate
from .results.fit import load as load

__version__: str
