"""Adding and checking a saved fit's checksum.

It follows the end of the HDF5 content, where other readers ignore it.
"""

import hashlib

_MARK = b"rema_bayes sha256 "
_LENGTH = len(_MARK) + 2 * hashlib.sha256().digest_size
# How every file that `save` writes starts: HDF5's signature, and version 0 of its superblock.
_START = b"\x89HDF\r\n\x1a\n\x00"
_STATED_LENGTH = slice(40, 48)  # the bytes of that superblock that give the content's length


def _checksum(content: bytes | memoryview) -> bytes:
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def with_checksum(content: memoryview) -> bytes:
    return b"".join([content, _checksum(content)])


def verify_checksum(file: bytes) -> bool:
    """Say whether a file has a checksum, and raise ValueError if it has a wrong one.

    Damage may have taken the checksum's mark too, so any bytes after the HDF5 content also count as
    a checksum.
    """
    stated_length = int.from_bytes(file[_STATED_LENGTH], "little")
    has_room = file.startswith(_START) and len(file) > stated_length
    if not has_room and not file[-_LENGTH:].startswith(_MARK):
        return False
    if file[-_LENGTH:] != _checksum(memoryview(file)[:-_LENGTH]):
        raise ValueError("its checksum does not match")
    return True
