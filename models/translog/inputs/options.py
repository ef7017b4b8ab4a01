"""Which options of `dz.Translog` go together."""

import numbers

from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.models.tables.limits import require_nodes

MOST_DEGREE = 7
DEFAULT_PRICE_RANGE = 0.5
_LIKE_EASI = {"aids": 1, "la-aids": 1, "laaids": 1, "quaids": 2}  # with its degree


def require_compatible(
    form: str,
    degree: int | None,
    errors: str,
    coherency: str,
    price_range: float | None,
    corners: str,
) -> None:
    if (degree_like := _LIKE_EASI.get(str(form).lower())) is not None:
        raise DataError(
            f'There is no form={form!r}. The nearest is form="easi" with degree={degree_like}, '
            'and corners="tobit". Its shares too are linear in log prices, with a polynomial of '
            "that degree in log real spending, but it uses a different price index."
        )
    one_of("form", form, ("linear", "nonlinear", "easi"))
    one_of("errors", errors, ("normal", "student"))
    one_of("coherency", coherency, ("local", "grid", "global", "mean"))
    one_of("corners", corners, ("virtual-prices", "tobit"))
    if degree is not None:
        whole_number("degree", degree, 1)
        if form != "easi" or degree > MOST_DEGREE:
            raise DataError(f'`degree` is for form="easi", and is at most {MOST_DEGREE}.')
    if corners == "tobit" and form == "nonlinear":
        raise DataError(
            'corners="tobit" needs the linear form, or form="easi". Choose one of those.'
        )
    if corners != "tobit" and coherency == "mean":
        raise DataError(
            'coherency="mean" is for corners="tobit". Virtual prices need coherency at every '
            "household."
        )
    if corners == "tobit" and coherency == "grid":
        raise DataError('coherency="grid" is for virtual prices. Under tobit corners, use "mean".')
    if price_range is not None:
        if coherency != "grid":
            raise DataError('`price_range` is for coherency="grid". Give both, or leave it out.')
        if not (isinstance(price_range, numbers.Real) and 0 < price_range <= 10):
            raise DataError(
                f"`price_range` is {price_range!r}. Give a number above 0 and at most 10, such as "
                "0.5 for prices up to 50% higher."
            )


def require_suits_slopes(slopes: str, form: str, corners: str, nodes: int | None) -> None:
    """One-index slopes are coherent everywhere, so they meet any choice of `coherency`."""
    one_of("slopes", slopes, ("free", "one-index"))
    require_nodes(nodes, slopes == "one-index")
    if slopes == "one-index" and form == "nonlinear":
        raise DataError(
            'slopes="one-index" does not allow the non-linear form. For budget effects, use '
            'form="easi".'
        )
    if slopes == "one-index" and corners == "tobit":
        raise DataError('slopes="one-index" always uses virtual prices. Leave `corners` out.')
