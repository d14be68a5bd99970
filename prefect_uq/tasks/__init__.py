"""The flow's steps as thin Prefect tasks. The store, not Prefect's cache, records finished work."""
