"""Formats that are not read, each by its first bytes, with a way to one that is."""

import re

from prokf.errors import Invalid

TO_GPX = "convert it to GPX, as with gpsbabel"
TO_CSV = "export it as CSV or Parquet"
TO_GEOJSON = "convert it with ogr2ogr -f GeoJSON"
TO_FRAME = "load it and call prokf.filter"
BY_EXIFTOOL = "its places, if any, can be had with exiftool -ee"
BY_GPSDECODE = "decode it to JSON, as with gpsdecode"
NOT_READ = {
    rb"SQLite format 3": ("an SQLite database or GeoPackage", TO_CSV),
    rb"\x89HDF": ("HDF5 or netCDF-4", TO_CSV),
    rb"CDF[\x01\x02\x05]": ("netCDF", TO_CSV),
    rb"(GRIB|BUFR)(?s:.{0,4})[\x00-\x04]": ("GRIB or BUFR", TO_CSV),
    rb"MATLAB \d": ("a MATLAB file", TO_CSV),
    rb"RD[AX][23]\n|X\n\0\0\0": ("R data", TO_CSV),
    rb"\$FL[23]@|<stata_dta>|\0{12}\xc2\xea\x81": ("an SPSS, Stata or SAS file", TO_CSV),
    rb"TDSm|MDF {5}|LOGG\x90": ("a TDMS, MDF or BLF measurement", TO_CSV),
    rb"\x93NUMPY": ("a NumPy file", TO_FRAME),
    rb"\x80[\x02-\x05][\x95c}\]]": ("a Python pickle", TO_FRAME),
    rb"(ARROW1|FEA1)\0": ("an Arrow or Feather file", "save it as Parquet"),
    rb"Obj\x01|ORC[\x00-\x1f]": ("Avro or ORC", TO_CSV),
    rb"#ROSBAG|\x89MCAP": ("a ROS bag or MCAP log", "export one topic as CSV"),
    rb"ULog\x01": ("a PX4 ULog", "convert it with ulog2csv"),
    rb"\xa3\x95\x80": ("an ArduPilot log", "convert it with mavlogdump.py --format csv"),
    rb"H Product:Blackbox": ("a Blackbox flight log", "convert it with blackbox_decode"),
    rb"\xb5\x62[\x01-\x28]": ("a u-blox UBX log", "convert it to NMEA, as with gpsdecode"),
    rb"\x00\x00\x27\x0a": ("a shapefile", TO_GEOJSON),
    rb"fgb\x03": ("FlatGeobuf", TO_GEOJSON),
    rb'\{\s*"type": ?"Topology"': ("TopoJSON", TO_GEOJSON),
    rb"%PDF": ("a PDF", TO_CSV),
    rb"\x89PNG|\xff\xd8\xff|GIF8|II\*\0|MM\0\*": ("a picture", BY_EXIFTOOL),
    rb"(?s)\0.{3}ftyp|RIFF.{4}(WAVE|AVI )": ("a video or a sound", BY_EXIFTOOL),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("a 7z, RAR or Zstandard archive", "unpack it"),
    rb"(?s).{257}ustar *\0": ("a tar archive", "unpack it"),
    rb".{60}RINEX VERSION": ("RINEX", "compute positions from it, as with RTKLIB"),
    rb"(?!(?i:.*lat))(.*\n){0,3}?.{0,80}!AIVD[MO],": ("raw AIS", BY_GPSDECODE),
    # Drones disagree on whether the latitude or the longitude comes first.
    rb"\s*(WEBVTT|\d+\s+[\d:,.]+ --> )": ("SRT or WebVTT subtitles, as of a drone", TO_CSV),
    rb"(.*\n){0,3}\[header\]\s+satellites": ("a Racelogic VBO log", TO_GPX),
    rb"(#.*\n)*~V(?i:ersion|\s)": ("a LAS well log", TO_CSV),
    rb"\([\d.]+\) +v?can\d": ("a CAN log", "decode it, as with cantools"),
    rb"LOCATION,.*\nDESIGN CONDITIONS": ("an EnergyPlus weather file", TO_CSV),
    rb"(---\s+)?header: *\r?\n +\w+:|%YAML": ("YAML, as of ROS", "echo the topic as CSV"),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the file with git lfs pull"),
}


def refuse_by_name(raw: bytes) -> None:
    for start, (kind, advice) in NOT_READ.items():
        if re.match(start, raw[:2000].removeprefix(b"\xef\xbb\xbf")):
            raise Invalid(f"got {kind}, which is not read; {advice}")
