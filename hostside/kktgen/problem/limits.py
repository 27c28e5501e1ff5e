"""How large an input may be before it is refused unread.

These keep reading quick whatever the file holds. Each method has limits of its own.
"""

MAX_FILE_BYTES = 1 << 20
MAX_EXPRESSION_LENGTH = 100_000
MAX_NESTING = 100
"""The parser recurses six calls deep per bracket, and must stay within Python's 1000."""
MAX_EXPONENT = 64
"""A higher power of 4 overflows single precision."""
MAX_DEGREE = 1000
"""Of one polynomial as it is written, in variables and parameters together."""
MAX_MAGNITUDE = 60
"""Numbers lie within 10 to the plus or minus this, which leaves room for products of SI constants."""
MAX_RANGE_MAGNITUDE = 30
"""Parameters reach the solver in single precision, which ends at 3e38."""
MAX_DIGITS = 600
"""Of a numerator or a denominator."""
MAX_HORIZON = 200
MAX_NAMES = 400
"""Variables, or parameters."""
MAX_PARAMETERS = 1000
"""With the states, and with a previewed one counted at each step."""
MAX_LISTED = 32
"""Values of one variable."""
MAX_INVERSE = 5
"""Rows of a matrix that is inverted by its cofactors."""
MAX_BACK = 50
"""Steps, for `prev`."""
MAX_SUBSTEPS = 100
MAX_CONSTRAINTS = 10_000
MAX_OPERATIONS = 400_000
"""In the whole problem, written out over its horizon."""
MAX_FIT_DEGREE = 12
"""Beyond it, the powers of one argument cancel too much for single precision."""
MAX_FITS = 32

MAX_WORK = 2**30
"""Of one solve. The counter in the C has 32 bits, and goes on below zero for a while."""
