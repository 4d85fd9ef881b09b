"""Templates are compiled once and kept beside the kernels, since that takes a tenth of a small fit."""

import jinja2
from jinja2.bccache import Bucket, BytecodeCache

from dclust._version import __version__
from dclust.kernels import disk_cache


class TemplateCache(BytecodeCache):
    """This keeps compiled templates for an engine. `settings` is text that changes when its settings do."""

    def __init__(self, settings: str) -> None:
        self.compiled_by = __version__, jinja2.__version__, settings

    def load_bytecode(self, bucket: Bucket) -> None:
        if saved := disk_cache.load("template", (bucket.key, bucket.checksum, self.compiled_by)):
            bucket.bytecode_from_string(saved)

    def dump_bytecode(self, bucket: Bucket) -> None:
        key = bucket.key, bucket.checksum, self.compiled_by
        disk_cache.save("template", key, bucket.bytecode_to_string())
