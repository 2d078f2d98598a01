"""On a GPU, time the Triton kernels beside the host route, and compare their answers."""

import argparse

import torch
from common import best_time, print_header, print_row, steps

import torchgfl

SHAPES = [(1024, 512, 32), (64, 512, 32), (8, 2048, 8), (256, 128, 256), (16, 16384, 4)]


def measure(shape: tuple[int, int, int], share: float, device: torch.device) -> None:
    y = steps(*shape, min(8, shape[1] - 1)).float().to(device).requires_grad_()
    lam, upstream = share * torchgfl.lambda_max(y.detach()), torch.randn_like(y)

    def step(backend: str) -> tuple[torch.Tensor, ...]:
        u = torchgfl.prox(y, lam, backend=backend)
        results = u.detach(), *torch.autograd.grad(u, y, upstream)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return results

    kernels, host = (best_time(lambda b=backend: step(b), 3) for backend in ("triton", "cpu"))
    difference = max((a - b).abs().max() for a, b in zip(step("triton"), step("cpu"), strict=True))
    jumps = torchgfl.solve(y, lam, backend="cpu").jumps.sum() / len(y)
    print_row(
        " x ".join(map(str, shape)),
        f"{jumps:.0f}",
        f"{1e3 * kernels:.2f}",
        f"{1e3 * host:.2f}",
        f"{host / kernels:.2f}",
        f"{difference:.1e}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--device", type=torch.device, default="cuda", help="cpu needs TRITON_INTERPRET=1"
    )
    parser.add_argument("--shape", type=int, nargs=3, metavar=("BATCH", "N", "P"))
    arguments = parser.parse_args()
    if arguments.device.type == "cuda":
        if not torch.cuda.is_available():
            parser.error("no CUDA device was found")
        print(torch.cuda.get_device_name(arguments.device), end=", ")
    print(f"{torch.get_num_threads()} host threads; forward plus backward in float32")
    print_header(
        "batch x n x p",
        "jumps an item",
        "Triton, ms",
        "host, ms",
        "host / Triton",
        "largest difference",
    )
    for shape in [tuple(arguments.shape)] if arguments.shape else SHAPES:
        for share in (0.3, 0.02):
            measure(shape, share, arguments.device)


if __name__ == "__main__":
    main()
