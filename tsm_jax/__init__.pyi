from . import analysis as analysis
from . import constraints as constraints
from . import numerics as numerics
from . import priors as priors
from . import statespace as statespace
from .data.panel import Panel as Panel
from .data.reader import read_yields as read_yields
from .errors import DataWarning as DataWarning
from .errors import EstimationWarning as EstimationWarning
from .errors import InputError as InputError
from .errors import SolveError as SolveError
from .inference.estimation import fit as fit
from .inference.result import Fit as Fit
from .models.equilibrium import Equilibrium as Equilibrium
from .models.habitat.model import Habitat as Habitat
from .models.long_run_risks.countries import TwoCountries as TwoCountries
from .models.long_run_risks.model import LongRunRisks as LongRunRisks
from .models.model import Model as Model
from .models.parameters import parameter as parameter
from .models.speculation.model import Speculation as Speculation
from .numerics.status import Status as Status
from .sampling.result import Posterior as Posterior
from .sampling.sample import sample as sample
from .statespace import StateSpace as StateSpace
from .studies.resampling import bootstrap as bootstrap
from .studies.result import Bootstrap as Bootstrap

__version__: str
