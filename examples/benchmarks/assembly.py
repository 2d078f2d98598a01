"""Count the vector instructions in the compiled kernels, on x86."""

import os
import re
import tempfile

STEPS = [
    "summarise",
    "add_rows",
    "find_violators",
    "sweep",
    "update_dual",
    "_apply_hessian",
    "_write_solution",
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
        from torchgfl._backends.cpu import blocks, chain, newton, solver, working_set

        torchgfl.prox(torch.randn(9, 2), 1.0)
    print_header("step", *KINDS, "widest register")
    for name in STEPS:
        step = next(
            vars(m)[name] for m in (blocks, chain, newton, working_set, solver) if name in vars(m)
        )
        code = "\n".join(step.inspect_asm().values())
        counts = (len(re.findall(pattern, code)) for pattern in KINDS.values())
        print_row(f"`{name}`", *counts, max(re.findall(r"%([xyz]mm)\d", code)))


if __name__ == "__main__":
    main()
