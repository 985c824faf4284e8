"""Download records from the NRCS, USGS, CDEC and NOAA into a folder with a ready job."""
