"""Telling a file's format and compression from its contents, since an extension may lie."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any, TypeVar

from mcfusion_core.text import listed
from mcfusion_workers.io.reference import StoredFile
from mcfusion_workers.io.tables.compression import CODECS, UnpackedFile, checked_zip
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.zarr_store import is_zarr

T = TypeVar("T")

DELIMITED = "delimited:Delimited"
_SAS = rb"\0{12}\xc2\xea\x81"
READSTAT = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "read_dta",
    rb"\$FL[23].{60}(\0\0\0)?[\x02\x03]": "read_sav",
    rb".{40}ASCII SPSS PORT FILE": "read_por",
    _SAS + rb"\x60": "read_sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "read_xport",
}
"""The first bytes of Stata's, SPSS's and SAS's formats, and pyreadstat's function for each."""
# The first bytes of a format, and the module and class of its reader.
_READERS = {
    rb"PAR1(?![\w,;\t|])": "columnar:Parquet",
    rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff": "columnar:Feather",
    **dict.fromkeys(READSTAT, "statistical:StatisticalFile"),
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
_ZIP = b"PK\3\4"
# What a file manager or a publisher puts in a zip beside the data.
_NOT_DATA = re.compile(
    r"(.*/)?(__MACOSX/.*|\._.*|\.DS_Store|Thumbs\.db|(readme|licen[cs]e)[^/]*|.*\.(pdf|docx?|md))",
    re.IGNORECASE,
)


def reader_of(source: Source) -> str:
    """`module:class`, for a file that is unpacked already. Other formats are refused by name."""
    with source.reading():
        if is_zarr(source):
            return "zarr_store:ZarrTable"
        head = source.file.read(512)
        if head.startswith(_ZIP):
            return _zip_reader(source)
    if reader := by_first_bytes(head, _READERS):
        return reader
    if what := by_first_bytes(head, _REFUSED):
        raise source.fault(f"is {what}")
    if by_first_bytes(head, CODECS):
        raise source.fault("is compressed twice; unpack it once")
    return DELIMITED


def by_first_bytes(head: bytes, formats: Mapping[bytes, T]) -> T | None:
    return next((x for mark, x in formats.items() if re.match(mark, head, re.DOTALL)), None)


def _zip_reader(source: Source) -> str:
    with source.file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = _data_members(archive)
    names = [member.filename for member in members]
    if "xl/workbook.xml" in names:
        return "workbook:Workbook"
    for pattern, what in _REFUSED_ZIPS.items():
        if any(re.fullmatch(pattern, name) for name in names):
            raise source.fault(f"is {what}")
    if any(member.flag_bits & 1 for member in members):
        raise source.fault(f"is a zip with a password; {_UNPACK}")
    raise source.fault(f"is a zip that holds {listed(names, 5) or 'no table'}; {_UNPACK}")


def unpacked(source: Source) -> Source:
    """The source itself, unless it is a compressed file or a zip of one file."""
    file = source.reference
    if not isinstance(file, StoredFile) or isinstance(file, UnpackedFile):
        return source
    with source.reading(), file.open() as stream:
        inner = _inner_stream(source, stream)
        if inner is None:
            return source
        contents = io.BytesIO()
        while block := inner.read(2**22):
            contents.write(block)
            source.check_unpacked(contents.tell())
    plain = UnpackedFile(file.location, file.size, file.version, contents.getvalue())
    return replace(source, reference=plain)


def _data_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    files = [member for member in archive.infolist() if not member.is_dir()]
    return [member for member in files if not _NOT_DATA.fullmatch(member.filename)]


def _inner_stream(source: Source, stream: IO[bytes]) -> Any:
    head = stream.read(16)
    stream.seek(0)
    if head.startswith(_ZIP):
        archive = zipfile.ZipFile(stream)
        members = _data_members(archive)
        # An .npz names its arrays by their files, and is a format of its own.
        if len(members) != 1 or members[0].filename.endswith(".npy") or members[0].flag_bits & 1:
            return None
        return checked_zip(source, stream).open(members[0])
    codec = by_first_bytes(head, CODECS)
    return codec(stream) if codec else None
