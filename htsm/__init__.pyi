from . import answers as answers
from .data.example import example as example
from .data.read import read as read
from .distributions.gaussian_mixture import GaussianScaleMixture as GaussianScaleMixture
from .distributions.generalized_pareto import GeneralizedPareto as GeneralizedPareto
from .distributions.huser_opitz_thibaud import HuserOpitzThibaud as HuserOpitzThibaud
from .distributions.huser_wadsworth import HuserWadsworth as HuserWadsworth
from .distributions.student_t import StudentTMixture as StudentTMixture
from .errors import HtsmWarning as HtsmWarning
from .errors import InputError as InputError
from .inference.fit import fit as fit
from .inference.result import load as load
from .kernels.nuts import init_to_warm_start as init_to_warm_start
from .kernels.paper import PaperGibbs as PaperGibbs
from .kernels.random_walk import AdaptiveRandomWalk as AdaptiveRandomWalk
from .margins.censor import censor as censor
from .model.observe import observe as observe
from .model.simulate import simulate as simulate
from .plots.exploration import explore as explore
from .spatial.matern import Matern as Matern

__version__: str
