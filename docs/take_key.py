"""Takes a key from tercetd's key folder, by the id that a client has named.

Usage: take_key.py KEY_DIR CLIENT KEY_ID
"""

import base64
import hashlib
import re
import sys
from pathlib import Path


def take_key(key_dir: Path, client: str, key_id: str) -> bytes:
    # The id comes from the network, so check it before it goes into a path.
    if not re.fullmatch(r"[0-9a-f]{16}", key_id):
        raise ValueError("that is not a key id")
    path = key_dir / client / f"{key_id}.key"
    key = base64.b64decode(path.read_text())
    if hashlib.sha256(b"tercet/1 key id\0" + key).hexdigest()[:16] != key_id:
        raise ValueError("the file does not hold that key")
    path.unlink()  # so that each key is used once
    return key


if __name__ == "__main__":
    folder, name, wanted = sys.argv[1:]
    print(f"took {len(take_key(Path(folder), name, wanted))} bytes with the id {wanted}")
