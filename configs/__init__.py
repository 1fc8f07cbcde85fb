"""Experiments described in YAML: the shipped ones, and how to read them."""

from torchsec.configs.loading import Config, load, names

__all__ = ["Config", "load", "names"]
