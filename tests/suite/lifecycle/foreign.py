"""Writes a littlefs as other firmware would, for take_over.rs.

The arguments are the disk version, the block size and the number of blocks. The image goes to standard output.
"""

import sys

import littlefs

version, block_size, block_count = (int(argument) for argument in sys.argv[1:])
device = littlefs.UserContext(buffer=bytearray(b"\xff" * block_size * block_count))
fs = littlefs.LittleFS(
    device,
    block_size=block_size,
    block_count=block_count,
    read_size=16,
    prog_size=16,
    cache_size=16,
    block_cycles=5,
    disk_version=version,
)
fs.mkdir("etc")
for boots in range(200):
    with fs.open("new", "wb") as file:
        file.write(f"boots={boots}".encode())
    fs.rename("new", "etc/settings")
for number in range(20):
    with fs.open(f"etc/{number:02}", "wb") as file:
        file.write(bytes(at * 7 % 251 for at in range(number**3)))
sys.stdout.buffer.write(device.buffer)
