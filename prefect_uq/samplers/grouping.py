"""The former name of `subspaces`, kept until the modules that import it have changed."""

from prefect_uq.samplers.subspaces import suggest_subspaces

__all__ = ["suggest_subspaces"]
