"""Reading text tables as people and their spreadsheets save them."""

from ._decode import read_text
from ._lookalikes import describe_lookalikes, warn_of_lookalikes
from ._numbers import NumberTable, read_number_table
from ._rows import as_number, is_missing, is_value, read_rows, read_text_table
