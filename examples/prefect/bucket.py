"""Keep the campaign in a bucket: python bucket.py s3://my-bucket/beam.uq

It needs the s3 extra and the usual AWS_* variables. The same command resumes it on any machine.
"""

import sys

import xarray as xr

from prefect_uq import run_campaign

if __name__ == "__main__":
    url = sys.argv[1]
    print(run_campaign("function.toml", url))

    # Anyone who can read the bucket can open the results, without prefect-uq.
    stored = xr.open_datatree(f"{url}/samples.zarr", engine="zarr")
    print(f"The bucket holds {int(stored['outputs/stress'].count())} results.")
