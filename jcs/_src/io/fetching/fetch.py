"""What each named data set is made of."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy.io
import scipy.sparse

from jcs._src.io.dataset import Dataset, concatenate
from jcs._src.io.fetching import rcv1
from jcs._src.io.fetching.citeulike import citeulike
from jcs._src.io.fetching.files import cache_folder, find_local, locate
from jcs._src.io.read import read


def fetch(name: str, *, split: Literal["train", "test"] | None = None) -> Dataset:
    """A published data set, always as one `Dataset`.

    By default it holds every row, with any training rows first. For the sets that have a standard
    split, `split="train"` or `"test"` gives that part alone, and the two parts line up.

    | name | X | Y | train + test | made by |
    |---|---|---|---|---|
    | `delicious` | CSR, 500 wide | CSR, 983 labels | 12920 + 3185 | Tsoumakas et al. 2008 |
    | `corel5k` | CSR, 499 | CSR, 374 | 4500 + 500 | Duygulu et al. 2002 |
    | `bibtex` | CSR, 1836 | CSR, 159 | 4880 + 2515 | Katakis et al. 2008 |
    | `citeulike` | CSR, 20000 word counts | CSR, 52946 tags | 20780 + 5195 | Wang et al. 2013 |
    | `citeulike8k` | the same | CSR, the 8311 tags with five uses | the same | the same |
    | `cooking` | texts | CSR, 736 tags | 12404 + 3000 | Cooking Stack Exchange's users |
    | `rcv1subset1` | CSR, 47236 | CSR, 101 | 6000 | Lewis et al. 2004 |
    | `espgame` | dense, 100 | CSR, 268 | 20770 | von Ahn and Dabbish 2004 |
    | `reuters_acq` | CSR, 9947 | vector of ±1 | 2000 + 600 | Reuters and Carnegie Group |
    | `abalone` | CSR, 8 | vector of ring counts | 4177 | Nash et al. 1994 |
    | `atp1d` | dense, 411 | dense, 6 prices | 337 | Spyromitros-Xioufis et al. 2016 |
    | `brodatz` | uint8 (111, 640, 640) | vector of plate numbers | 111 | Brodatz 1966 |

    `rcv1subset1` is repaired: as published, its labels lie one column early from row 3000 on.
    `citeulike` has no published split, so every fifth article is a test row.

    Files come from the folder `JCS_DATA` if they are there, and are otherwise downloaded once into
    `JCS_CACHE` or the user's cache folder. Either way their checksums are verified.

    Raises:
        FileError: A file is corrupt or could not be downloaded. The message says where to put it.

    Examples:
        >>> jcs.data.fetch("corel5k", split="test")  # doctest: +SKIP
        Dataset(X: sparse (500, 499), Y: sparse (500, 374))
    """
    if split not in (None, "train", "test"):
        raise ValueError(f"split must be 'train', 'test' or None, but is {split!r}.")
    if name in _SPLIT:
        return _SPLIT[name]([split] if split else ["train", "test"])
    if name not in _WHOLE:
        known = ", ".join(sorted(_SPLIT | _WHOLE))
        raise ValueError(f"There is no data set {name!r}. Choose from {known}.")
    if split is not None:
        raise ValueError(f"{name} has no standard split. Leave out split=, and divide the rows.")
    return _WHOLE[name]()


def _mulan(stem: str, suffix: str = "") -> Callable[[list[str]], Dataset]:
    return lambda parts: concatenate(
        [read(locate(f"{stem}-{p}{suffix}.arff"), labels=locate(f"{stem}.xml")) for p in parts]
    )


def _reuters_acq(parts: list[str]) -> Dataset:
    return concatenate([read(locate(f"reuters_acq/small_{p}.dat"), n_features=9947) for p in parts])


def _cooking(parts: list[str]) -> Dataset:
    """Split as in fastText's tutorial."""
    data = read(locate("cooking/cooking.stackexchange.txt"), encoding="utf-8")
    return data.rows(0 if "train" in parts else 12404, None if "test" in parts else 12404)


def _rcv1subset1() -> Dataset:
    name = "rcv1subset1/rcv1sub1.converted.txt"
    if (path := find_local(name)) is None:
        path = cache_folder() / name
        rcv1.convert(locate("rcv1subset1/rcv1sub1.rda"), path)
    return rcv1.repaired(read(path))


def _espgame() -> Dataset:
    arrays = scipy.io.loadmat(locate("espgame/lear_DenseHue__espgame.mat"))
    X = np.ascontiguousarray(arrays["X_all"], np.float64)
    return Dataset(X, scipy.sparse.csr_array(arrays["Y_all"]).astype(np.float64))


def _brodatz() -> Dataset:
    from tqdm.auto import tqdm

    try:
        from PIL import Image
    except ImportError as error:
        raise ImportError("brodatz is a set of GIF images. Install pillow to read it.") from error

    plates = [plate for plate in range(1, 113) if plate != 14]  # Randen's scans lack D14
    images = []
    for plate in tqdm(plates, desc="brodatz", delay=2):
        with Image.open(locate(f"brodatz/D{plate}.gif", progress=False)) as image:
            images.append(np.asarray(image.convert("L")))
    return Dataset(np.stack(images), np.array(plates))


_SPLIT: dict[str, Callable[[list[str]], Dataset]] = {
    "delicious": _mulan("delicious/delicious"),
    "corel5k": _mulan("corel5k/Corel5k", "-sparse"),
    "bibtex": _mulan("bibtex/bibtex"),
    "citeulike": lambda parts: citeulike(parts, least_uses=0),
    "citeulike8k": lambda parts: citeulike(parts, least_uses=5),
    "cooking": _cooking,
    "reuters_acq": _reuters_acq,
}
_WHOLE: dict[str, Callable[[], Dataset]] = {
    "rcv1subset1": _rcv1subset1,
    "espgame": _espgame,
    "brodatz": _brodatz,
    "abalone": lambda: read(locate("abalone/abalone.trn.bz2")),
    "atp1d": lambda: read(locate("atp1d/atp1d.arff"), labels=-6),
}
