"""Telling a file's format from its contents, since an extension may lie."""

from __future__ import annotations

import re
import zipfile

from mcfusion_core.text import listed
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.unpacking import ZIP, data_members, is_compressed
from mcfusion_workers.io.tables.zarr_store import is_zarr

DELIMITED = "delimited:Delimited"
_SAS = rb"\0{12}\xc2\xea\x81"
# The first bytes of a format, and the module and class of its reader.
_READERS = {
    rb"PAR1(?![\w,;\t|])": "columnar:Parquet",
    rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff": "feather:Feather",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "statistical:Stata",
    rb"\$FL[23].{60}(\0\0\0)?[\x02\x03]": "statistical:Spss",
    rb".{40}ASCII SPSS PORT FILE": "statistical:SpssPortable",
    _SAS + rb"\x60": "statistical:Sas",
    rb"HEADER RECORD\*{7}LIB": "statistical:SasTransport",
}
_SAVE = "save the table as CSV or Parquet"
_UNPACK = "unpack it, and name the files inside"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted workbook; save it as .xlsx or CSV",
    rb"RD[ABX][23]\n|[ABX]\n\0\0\0[\x02\x03]": "R's .rds or .RData; save it with `write.csv`",
    _SAS + rb"\x63": "a SAS catalog of formats; name the .sas7bdat file",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file; save it as .sas7bdat or with the XPORT engine",
    rb".{8}ENCRYPTED": "an encrypted SPSS file; save it without a password",
    rb"PARE\x15|PARE.{0,8}\0": "encrypted Parquet; save it without encryption",
    rb"\x80[\x02-\x05]": f"a pickle, which could run code; {_SAVE}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"HDF5 or NetCDF, which is read only as draws; {_SAVE}",
    rb"\x93NUMPY": f"a NumPy array, which is read only as draws; {_SAVE}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file; {_SAVE}",
    rb"SQLite format 3\0": f"an SQLite database; {_SAVE}",
    rb".{8}DUCK.\0": f"a DuckDB database; {_SAVE}",
    rb"\0\x01\0\0Standard (Jet|ACE)": f"an Access database; {_SAVE}",
    rb"ORC.{0,40}[\0-\x08]": f"an ORC file; {_SAVE}",
    rb"Obj\x01": f"an Avro file; {_SAVE}",
    rb"%PDF-": f"a PDF; {_SAVE}",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': f"JSON; {_SAVE}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)": f"HTML or XML; {_SAVE}",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
    rb"7z\xbc\xaf": f"a 7z archive; {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive; {_UNPACK}",
    rb".{257}ustar[\0 ]": f"a tar archive; {_UNPACK}",
}
# Zips, by a file that each has.
_REFUSED_ZIPS = {
    r"xl/workbook\.bin": "an .xlsb workbook; save it as .xlsx or CSV",
    r"content\.xml": "an OpenDocument file such as .ods; save it as .xlsx or CSV",
    r"Index/Document\.iwa": "a Numbers file; export it as .xlsx or CSV",
    r"word/document\.xml": f"a Word document; {_SAVE}",
    r".*\.npy": f"NumPy arrays, which are read only as draws; {_SAVE}",
}


def reader_of(source: Source) -> str:
    """`module:class`, for a file that is unpacked already. Other formats are refused by name."""
    with source.reading():
        if is_zarr(source):
            return "zarr_store:ZarrTable"
        head = source.file.read(512)
        if head.startswith(ZIP):
            return _zip_reader(source)
    for mark, reader in _READERS.items():
        if re.match(mark, head, re.DOTALL):
            return reader
    for mark, what in _REFUSED.items():
        if re.match(mark, head, re.DOTALL):
            raise source.fault(f"is {what}")
    if is_compressed(head):
        raise source.fault("is compressed twice; unpack it once")
    return DELIMITED


def _zip_reader(source: Source) -> str:
    with source.file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = data_members(archive)
    names = [member.filename for member in members]
    if "xl/workbook.xml" in names:
        return "workbook:Workbook"
    for pattern, what in _REFUSED_ZIPS.items():
        if any(re.fullmatch(pattern, name) for name in names):
            raise source.fault(f"is {what}")
    if any(member.flag_bits & 1 for member in members):
        raise source.fault(f"is a zip with a password; {_UNPACK}")
    raise source.fault(f"is a zip that holds {listed(names, 5) or 'no table'}; {_UNPACK}")
