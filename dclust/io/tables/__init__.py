"""This package infers the type of each column of a table, and encodes the table as arrays.

Clustering reads its input many times, so text is parsed once and stored as arrays in the parse cache.
The docstring of `dclust.io.formats` follows a CSV file from its bytes to batches of text cells. From there:

1. `open.open_files` asks the cache (`dclust.io.cache`) for a parsed copy of these files, read with these
   options. If there is one, only the last step remains. Otherwise `open.read_table` runs steps 2 to 5.
2. `scan.TableScan` reads the batches (`batch.Batch`) of all files as one table (`joining`). On several
   threads, `parsing.parse_columns` turns each column of each batch into numbers, or into its texts.
   `cells` and `text_vectors` do the parsing, with the patterns of `dclust.io.text`.
3. The scan adds each parsed column to a `statistics.ColumnStatistics`. A column's type is not known before
   its last row, so the parsed cells wait in a `spill.Spill`, in temporary files if they are many.
4. `inference.next_hints` checks whether later rows have changed the meaning of earlier ones, as a decimal
   comma may (`decimal_marks`). If so, the scan is repeated with that knowledge. Most are scanned once.
5. `inference.choose_columns` decides which columns are numeric, which are categorical and which are left out.
6. `encoding.RowEncoder` turns the spilled cells into numbers and category codes, and `store.write_store`
   writes them, as float64 and int32, to the Zarr group `table.zarr` in the cache entry.
7. `store.read_store` opens that group, and `store.parsed_dataset` makes it the Dataset that a fit reads.

A data frame in memory takes the same steps, but its arrays stay in memory.

On a cluster, the workers take steps 2 and 3 for segments of the files, and their scans are merged
(`parallel`). They take step 6 too (`sharing`). Parquet files are always scanned in that way, but nothing is
spilled or stored: each pass parses and encodes the batches that it needs again (`in_place`).

Two terms recur. A *word* is a cell that is neither a number nor missing. A *placeholder* is a cell such as
'-' or 'none', which is missing in a column of numbers but may be a category in a column of text.
"""
