"""Sizes past which a model or a request is refused. docs/models.md lists them."""

FILE_BYTES = 64 * 2**20  # Of a table, after decompression.
MODEL_BYTES = 256 * 2**20  # SBML takes 500 bytes or more a reaction.
XML_NESTING = 1000  # libSBML recurses on the C stack.
ARCHIVE_FILES = 10_000
SUBMODEL_NESTING = 50
FLATTENED_ELEMENTS = 200_000  # Of a model with its submodels. A reaction takes about five.
REACTIONS = 200_000
ANTIMONY_REACTIONS = 20_000  # Its library's time grows as their square.
GENERATOR_SECONDS = 120  # For BioNetGen to make a network from rules.
GENERATOR_BYTES = 4 * 2**30
FORMULA_CHARACTERS = 20_000
FORMULA_NESTING = 200
FORMULA_TERMS = 200_000  # With rules and function definitions written out.
STOICHIOMETRY = 1_000_000
MASS_ACTION_ORDER = 100
COUNT = 2**52  # Counts are float64, exact to 2^53; this leaves room to grow.
OUTPUT_BYTES = 4 * 2**30
OUTPUT_TIMES = 2_000_000
MAX_JUMPS = 10**13  # A reaction's random stream has 44 bits of counter.
UNDER_WAY = 2**20  # Firings of one delayed reaction or event that one path waits for at once.
TABLE_ROWS = 2_000_000  # Of data, with a histogram or a summary counted by its cells.
TABLE_COLUMNS = 100_000
TABLE_ENTRIES = 2**25  # Rows times columns.
GROUPED_BYTES, GROUPED_ENTRIES = 2**30, 2**27  # Of a table under by=.
INPUT_ROWS = 10_000
THRESHOLD_EVENTS = 10_000  # Those that compare a count with a constant, and go into tables.
COMPILED_EVENTS = 200  # Those that fit no table. Each takes the compiler about half a second.
SWEEP_POINTS = 1_000_000
HESSIAN_PARAMETERS = 40
LAGS = 1000  # Of one autocorrelation.
KEPT_NUMBERS = 2**27  # Of keep="jumps": a gibibyte.

NUMBER_BYTES = 8.0  # Of a float64, for the sizes that are held against these.
