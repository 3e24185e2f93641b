"""Sizes past which input is refused before anything is allocated. Real use is far below them."""

FILE_BYTES = 50_000_000
WORKBOOK_CELLS = 5_000_000
YEARS = 500
STRATA = 500
STATES = 50_000
DENSE_STATES = 3_000
STRATA_LINKED_BY_AN_INDEX = 100
STORED_NUMBERS = 250_000_000
KNOTS = 1_500
KNOT_YEARS_FOR_NUTS = 600
