"""The one reader of tables: CSV files, workbooks and DataFrames, as people save them.

``sources`` gives the rows and ``numbers`` reads their cells. A ``UserTable`` streams a table with
known columns, and a ``Sheet`` holds a whole one for a reader that finds its own, such as a case's.
"""

from eciopf.cases.formats.tabular.columns import SHARE, SWITCH, Column
from eciopf.cases.formats.tabular.sources import TableLike
from eciopf.cases.formats.tabular.table import Record, UserTable

__all__ = ["SHARE", "SWITCH", "Column", "Record", "TableLike", "UserTable"]
