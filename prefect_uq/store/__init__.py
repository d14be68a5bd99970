"""The campaign folder: its Zarr layout, durable writes, the lock, and recovery."""
