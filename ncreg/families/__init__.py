"""The families, one in each file, and the table by which they are found."""

from ..errors import one_of
from .base import Family
from .binomial import Binomial
from .cox import Cox
from .elliptical import Elliptical
from .finegray import FineGray
from .gamma import Gamma
from .gaussian import Gaussian
from .huber import Huber
from .mgaussian import MultiGaussian
from .multinomial import Multinomial
from .negbin import NegativeBinomial
from .ordinal import Ordinal
from .poisson import Poisson
from .quantile import Quantile
from .quasi import QuasiBinomial, QuasiPoisson
from .tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "mgaussian": MultiGaussian,
    "binomial": Binomial,
    "multinomial": Multinomial,
    "ordinal": Ordinal,
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "quasipoisson": QuasiPoisson,
    "quasibinomial": QuasiBinomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "huber": Huber,
    "quantile": Quantile,
    "cox": Cox,
    "finegray": FineGray,
    "elliptical": Elliptical,
}


def as_family(family: object) -> Family:
    """The family that a user's `family=` stands for."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        return family()
    return FAMILIES[one_of("family", family, FAMILIES)]()
