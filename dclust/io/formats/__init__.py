"""This package has one reader for each file format.

A reader of arrays (`npy`, `zarr`, `hdf5`) returns an object from which a range of rows can be read, so the
file is used where it lies. `sparse` and `matrix_tables` read precomputed matrices.

A reader of tables (`csv`, `excel`, `parquet`, `json_lines`, `arff`, `statistics_files`, `frames`) is a
`TableSource`. It yields the table as batches: consecutive rows, held as one Arrow array for each column. It
does not decide what the cells mean. A CSV file goes from bytes to batches in these steps:

1. `detect.sources_of` looks at the first bytes, and chooses the compression and the reader, `TextSource`.
2. `streams.Payload` decompresses the bytes, and `streams.as_utf8` turns them into chunks of UTF-8 lines.
3. `dialect.detect_dialect` finds the delimiter and the quote character from a sample of the first lines.
4. `layout.find_layout` finds the column names and the first line of data in that sample. `header_names`
   chooses the row of names, and `header_rows` adds further levels of names and rows of units.
5. `dialect.text_blocks` cuts the rest of the text into blocks of whole rows, and `layout.find_notes` finds
   the footnotes at the end of the last block.
6. `csv.TextSource.parts` yields a function for each block. A thread calls it to parse the block with Arrow,
   every cell as text, and `layout.without_extra_rows` drops empty rows, repeated headers and a total.

The docstring of `dclust.io.tables` follows these batches on to the Zarr store of the parse cache.
"""
