"""htsm's own kernels, in anchored coordinates."""

from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.moves.field import FieldUpdate
from htsm.inference.mcmc.moves.hamiltonian import Hamiltonian
from htsm.inference.mcmc.moves.shift import FieldShift
from htsm.inference.mcmc.moves.walks import AnchoredWalks, CellWalk, SharedWalk

DEFAULT = Kernel((SharedWalk(), FieldUpdate(rounds=2), CellWalk(), Hamiltonian(), FieldShift()))
WITHOUT_GRADIENTS = Kernel((SharedWalk(), FieldUpdate(rounds=1), CellWalk(), AnchoredWalks()))
