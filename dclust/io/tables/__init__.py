"""This package infers the type of each column of a table, and encodes the table as arrays.

Clustering reads its input many times, so a table is parsed once and stored as arrays in the parse cache.
The docstring of `dclust.io.formats` follows a CSV file from its bytes to batches of text cells. From there:

1. `open.open_files` asks the cache (`dclust.io.cache`) for a parsed copy of these files, read with these
   options. If there is one, only the last step remains. Otherwise `open.read_table` runs steps 2 to 5.
2. `scan.TableScan` reads the batches (`batch.Batch`) of all files as one table. On several threads,
   `statistics.parse_columns` turns each column of each batch into numbers, or into its different texts.
   `cells` and `text_vectors` do the parsing, with the patterns of `dclust.io.text`.
3. The scan adds each parsed column to a `statistics.ColumnStatistics`. A column's type is not known before
   its last row, so the parsed cells wait in a `scan.Spill`, in temporary files if they are many.
4. `inference.next_hints` checks whether later rows have changed the meaning of earlier ones, as a decimal
   comma may. If so, the scan is repeated with that knowledge. Most tables are scanned once.
5. `inference.choose_columns` decides which columns are numeric, which are categorical and which are left out.
6. The spilled cells are encoded, numbers as float64 and categories as int32 codes, and `store.write_store`
   writes them to the Zarr group `table.zarr` in the cache entry.
7. `store.read_store` opens that group, and `store.parsed_dataset` makes it the Dataset that a fit reads.

A data frame in memory takes the same steps, but its arrays stay in memory.

Two terms recur. A *word* is a cell that is neither a number nor missing. A *placeholder* is a cell such as
'-' or 'none', which is missing in a column of numbers but may be a category in a column of text.
"""
