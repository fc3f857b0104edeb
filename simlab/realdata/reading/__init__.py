"""Reading a user's data file into a `Table` of named columns. This package is private.

=============  ==============================================================================
`files`        Unpacks a file, recognises its format and calls its reader. Start here.
`options`      What the user may say about a file, and how large it may be.
`delimited`    The reader of CSV and other text.
`excel`        The reader of workbooks.
`packages`     The readers of Stata, SPSS, SAS and Parquet.
`r_objects`    The reader of R's files.
`margins`      Finds the header, and the rows that are not data.
`table`        Finds a column by its name, and a faulty cell by its line.
`column`       A column's cells as numbers, text or missing values.
`dates`        Cells as dates.
`identifiers`  Cells as the labels of units, clusters and categories.
`where`        Selects rows by the user's condition, and computes an expression in the columns.
`derived`      Makes a column of an expression that stands in a role.
`undefined`    Explains a calculation that has no value, such as the log of zero.
=============  ==============================================================================

No reader converts a text cell. That happens when its column is used, so a fault in any other column does no
harm, and an error can quote the cell as the file has it.
"""
