"""littlefs-python's side of oracle.rs.

Each line of input is one turn: the image in hex, and the orders. The answer has a line for each file as it was
found, and a last one with the number of orders that were carried out and the new image.
"""

import sys

import littlefs


class PowerCut(littlefs.UserContext):
    """A device that keeps a copy of itself, as a cut after so many writes would leave it."""

    writes_left = -1
    orders_done = 0
    at_cut: tuple[int, bytes] | None = None

    def count(self) -> None:
        if self.writes_left == 0:
            self.at_cut = (self.orders_done, bytes(self.buffer))
        self.writes_left -= 1

    def prog(self, cfg: object, block: int, off: int, data: bytes) -> int:
        self.count()
        return int(super().prog(cfg, block, off, data))

    def erase(self, cfg: object, block: int) -> int:
        self.count()
        return int(super().erase(cfg, block))


def turn(page: int, version: int, image: bytearray, orders: list[list[str]]) -> None:
    device = PowerCut(buffer=image)
    fs = littlefs.LittleFS(
        device,
        mount=False,
        block_size=8 * page,
        block_count=len(image) // (8 * page),
        read_size=1,
        prog_size=page,
        cache_size=page,
        disk_version=version,
    )
    fs.mount()
    for folder, folders, names in fs.walk("/"):
        for name in folders:
            print(f"{folder.rstrip('/')}/{name} folder")
        for name in names:
            path = f"{folder.rstrip('/')}/{name}"
            with fs.open(path, "rb") as file:
                print(path, file.read().hex())
    for verb, first, second in orders:
        if verb == "cut":
            device.writes_left = int(first)
            continue
        if verb == "write":
            with fs.open(first, "wb") as file:
                file.write(bytes.fromhex(second))
        elif verb == "rename":
            fs.rename(first, second)
        elif verb == "mkdir":
            fs.mkdir(first)
        else:
            fs.remove(first)
        device.orders_done += 1
    done, result = device.at_cut or (device.orders_done, device.buffer)
    print("done", done, result.hex(), flush=True)


if __name__ == "__main__":
    for line in sys.stdin:
        image, *orders = line.rstrip("\n").split(";")
        turn(
            int(sys.argv[1]),
            int(sys.argv[2]),
            bytearray.fromhex(image),
            [order.split(" ") for order in orders],
        )
