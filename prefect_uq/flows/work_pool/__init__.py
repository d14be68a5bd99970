"""Each run as a flow run of the user's deployment, so that a work pool serves as the cluster."""
