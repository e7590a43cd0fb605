"""The one package that knows FUSE. It only translates."""

from storjfs.fs.kernel.session import MountError, serve

__all__ = ["MountError", "serve"]
