"""What equipment costs to buy and to keep, and how long it lasts. Only `economics` uses these columns."""

from ..inputs.tables import Column, planning

LIFETIME_COLUMNS = planning(
    Column("capex_eur", 0.0, low=0),
    Column("om_eur_per_year", 0.0, low=0),
    Column("lifetime_years", positive=True),
    Column("lifetime_h", positive=True),
    Column("lifetime_cycles", positive=True),
)
TABLES = (
    "gen",
    "sgen",
    "storage",
    "load",
    "ext_grid",
    "inverter",
    "hydrogen_tank",
    "line",
    "trafo",
    "trafo3w",
    "shunt",
)
COLUMNS = dict.fromkeys(TABLES, LIFETIME_COLUMNS)
