"""Count the vector instructions in the compiled kernels, on x86."""

import os
import re
import tempfile

STEPS = [
    "prepare_item",
    "worst_edge",
    "tabulate",
    "_measure_pieces",
    "sweep",
    "update_dual",
    "_apply_from_both_ends",
    "write_rows",
]
KINDS = {
    "packed arithmetic": r"v?(add|sub|mul|fn?madd\d+|fn?msub\d+)pd\s.*",
    "float32 loads or stores": r"v?cvt(ps2pd|pd2ps)\s.*",
    "float64 loads or stores": r"v(movupd|maskmovpd)\s.*(%k\d|mask).*|vmaskmovpd\s.*",
}


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache  # cached code cannot be inspected
        import torch
        from common import print_header, print_row

        import torchgfl
        from torchgfl._backends.cpu import solver

        torchgfl.prox(torch.randn(9, 2), 1.0)
    (listing,) = solver.solve_items.inspect_asm().values()
    functions = re.split(r"^(?=_ZN8torchgfl\S*:$)", listing, flags=re.MULTILINE)
    print_header("step", *KINDS, "widest register")
    for name in STEPS:
        code = next(text for text in functions if re.match(rf"\S*\d{name}B", text))
        counts = (len(re.findall(pattern, code)) for pattern in KINDS.values())
        print_row(f"`{name}`", *counts, max(re.findall(r"%([xyz]mm)\d", code)))


if __name__ == "__main__":
    main()
