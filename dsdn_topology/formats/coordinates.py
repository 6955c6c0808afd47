"""Whether a file's coordinates are places on the globe, or only positions in a drawing."""

from dataclasses import replace

from dsdn_core.text import quote
from dsdn_topology.formats.draft import Draft
from dsdn_topology.network import Router


def settle_coordinates(draft: Draft, lines: list[int], named: bool) -> None:
    """`named` if the file calls them latitude and longitude, and not x and y. `lines` has each router's."""
    placed = {
        index: (router.latitude, router.longitude)
        for index, router in enumerate(draft.routers)
        if router.latitude is not None and router.longitude is not None
    }
    if not placed:
        return
    draft.options.used.add("coordinates")
    system = draft.options.coordinates or _guess(draft, placed, lines, named)
    for index, (north, east) in placed.items():
        router = draft.routers[index]
        if system == "swapped":
            north, east = east, north
        if system == "plane":
            draft.routers[index] = replace(router, latitude=None, longitude=None)
        elif _is_on_globe(north, east, 360):
            east = east if abs(east) <= 180 else (east + 180) % 360 - 180
            draft.routers[index] = replace(router, latitude=north, longitude=east)
        else:
            raise draft.source.error(lines[index], _off_the_globe(router))


def _guess(draft: Draft, placed: dict[int, tuple[float, float]], lines: list[int], named: bool) -> str:
    off = [index for index, point in placed.items() if not _is_on_globe(*point, 360 if named else 180)]
    numbers = [number for point in placed.values() for number in point]
    fits_swapped = all(_is_on_globe(east, north, 180) for north, east in placed.values())
    if named and off and (fits_swapped or (len(off) == 1 and len(placed) > 2)):
        choices = "swapped or --coordinates plane" if fits_swapped else "plane"
        cause = (
            f"{_off_the_globe(draft.routers[off[0]])}; correct it, or read all with --coordinates {choices}"
        )
        raise draft.source.error(lines[off[0]], cause)
    # networkx lays a graph out within the unit square.
    if off or (not named and len(placed) > 1 and max(map(abs, numbers)) <= 1):
        draft.notes.append("the coordinates are taken as a drawing's, and not as degrees (--coordinates)")
        return "plane"
    if not named and all(number % 1 == 0 for number in numbers):
        draft.notes.append("x and y are taken as longitude and latitude (--coordinates plane)")
    return "degrees"


def _is_on_globe(north: float, east: float, most_east: int) -> bool:
    return abs(north) <= 90 and abs(east) <= most_east


def _off_the_globe(router: Router) -> str:
    place = f"latitude {router.latitude:g}, longitude {router.longitude:g}"
    return f"{quote(router.name)} is out of range, at {place}"
