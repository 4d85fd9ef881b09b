"""Formats that dclust does not read are known by their first bytes, so that an error can name them."""

import re

from dclust.errors import InputError

_AS_TABLE = "save the table as CSV or Parquet"
_AS_ARRAY = "save its values as rows x columns with numpy.save"
_FROM_R = "in R, save the table with write.csv or arrow::write_parquet"
_UNPACK = "unpack it first"
# Each signature that plain text could start with also asks for a byte that text would not have.
_FORMATS = [
    (
        rb"CDF[\x01\x02\x05]",
        "a NetCDF3 file",
        "give --feature-dims, or convert it to NetCDF4 with `nccopy -k nc4`",
    ),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "convert it to HDF5 with h4toh5"),
    (
        rb"GRIB.{3}[\x01\x02]",
        "a GRIB file",
        "open it with xarray and cfgrib, and save rows x columns as Zarr or NetCDF4",
    ),
    (rb"II[*+]\0|MM\0[*+]", "a TIFF or GeoTIFF image", f"read it with rasterio or tifffile, and {_AS_ARRAY}"),
    (rb"SIMPLE  = {20}T", "a FITS file", f"read it with astropy, and {_AS_TABLE}"),
    (rb"ORC.{0,40}[\0-\x08]", "an ORC file", f"read it with pandas.read_orc, and {_AS_TABLE}"),
    (rb"Obj\x01", "an Avro file", f"read it with fastavro or Spark, and {_AS_TABLE}"),
    (
        rb"FEA1\0",
        "a Feather file of version 1",
        f"read it with pyarrow, and {_AS_TABLE}",
    ),
    (rb"RD[XAB][23]\n[XAB]\n", "an RData file of R", _FROM_R),
    (rb"X\n\0\0\0[\x02\x03]", "an RDS file of R", _FROM_R),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "in MATLAB, save it with writematrix or parquetwrite"),
    (
        rb"\x80[\x02\x03][c}\](X\x8a]|\x80[\x04\x05]\x95",
        "a Python pickle",
        f"load it yourself if you trust it, and {_AS_TABLE}, or an array as .npy",
    ),
    (rb".{4}\0{4}\{\s*\".{0,2000}\"data_offsets\"", "a safetensors file", _AS_ARRAY),
    (rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database", _AS_TABLE),
    (rb"\0\0\x27\x0a\0{4}", "a shapefile", f"read it with geopandas, and {_AS_TABLE}"),
    (rb"\s*%PDF-", "a PDF document", f"find the data that it was made from, and {_AS_TABLE}"),
    (rb"\x89PNG", "a PNG image", _AS_ARRAY),
    (rb"\xff\xd8\xff", "a JPEG image", _AS_ARRAY),
    (rb"GIF8[79]a", "a GIF image", _AS_ARRAY),
    (rb"BM.{4}\0{4}", "a BMP image", _AS_ARRAY),
    (rb"RIFF.{4}WEBP", "a WebP image", _AS_ARRAY),
    (rb".{128}DICM\x02\0", "a DICOM image", _AS_ARRAY),
    (rb"RIFF.{4}(WAVE|AVI )|\0.{3}ftyp|OggS\0|fLaC\0|ID3[\x02-\x04]", "a sound or video file", _AS_ARRAY),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x04\x22\x4d\x18", "an LZ4 archive", _UNPACK),
    (rb"\xff\x06\0\0sNaPpY", "a Snappy archive", _UNPACK),
    (rb"version https://git-lfs\.", "a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)", "a web page (HTML)", _AS_TABLE),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype)", "an XML document", _AS_TABLE),
]
_ZIP_FORMATS = [
    (r"word/document\.xml", "a Word document", _AS_TABLE),
    (r"ppt/presentation\.xml", "a PowerPoint presentation", _AS_TABLE),
    (r"[^/]+/data\.pkl", "a PyTorch file", _AS_ARRAY),
]
_DATABASES = {"SQLite": rb"SQLite format 3", "DuckDB": rb".{8}DUCK..\0\0"}
HEAD_BYTES = 4096  # enough for every signature


def database_kind(head: bytes) -> str | None:
    """Return "SQLite" or "DuckDB" if these are the first bytes of such a database."""
    return next((name for name, mark in _DATABASES.items() if re.match(mark, head, re.DOTALL)), None)


def refuse_other_format(head: bytes, place: str) -> None:
    """Raise an error that names the format, if the first bytes of a file are those of a known one."""
    if kind := database_kind(head):
        raise InputError(
            f"{place}: this is a database of {kind}, not a format that is read whole; "
            "choose its rows, as with --query 'select * from t'"
        )
    for signature, name, remedy in _FORMATS:
        if re.match(signature, head, re.DOTALL):
            raise _refusal(place, name, remedy)


def refuse_other_archive(members: list[str], place: str) -> None:
    """Raise an error that names the format, if a zip archive's members are those of a known one."""
    for pattern, name, remedy in _ZIP_FORMATS:
        if any(re.fullmatch(pattern, member) for member in members):
            raise _refusal(place, name, remedy)


def _refusal(place: str, name: str, remedy: str) -> InputError:
    return InputError(f"{place}: this is {name}, not a format that dclust reads; {remedy}")
