"""Download records from the NRCS, USGS, CDEC and NOAA into a folder with a ready job."""

import logging

# On import, the USGS's client warns that it lacks geopandas, which nothing here needs.
logging.getLogger("dataretrieval").addHandler(logging.NullHandler())
