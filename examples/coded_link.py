"""A coded uplink with 2-bit converters, whose detector and decoder exchange their beliefs.

Eight users send 16-QAM to 16 antennas. The 5G LDPC code, its decoder and the mapping of bits are
those of NVIDIA's Sionna (Apache-2.0), which torchamp's `mimo` extra installs.
"""

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import LLRs2SymbolLogits, Mapper

from torchamp import UnrolledAMP
from torchamp.channels import Quantized
from torchamp.priors import Symbols

ANTENNAS, USERS, BITS, USES = 16, 8, 4, 32  # a codeword fills USES channel uses of all the users


def main(codewords: int = 200, rounds: int = 4, snr_db: float = 8.0) -> list[float]:
    torch.manual_seed(0)
    length = USES * USERS * BITS
    encoder, mapper = (
        LDPC5GEncoder(length // 2, length, device="cpu"),
        Mapper("qam", BITS, device="cpu"),
    )
    decoder = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, device="cpu")
    coded = encoder(torch.randint(2, (codewords, length // 2)).float())
    x = mapper(coded).view(codewords, USES, USERS)

    H = torch.randn(codewords, USES, ANTENNAS, USERS, dtype=x.dtype) / USERS**0.5
    noise_var = 10 ** (-(snr_db + torch.rand(codewords, 1) - 0.5) / 10)  # each codeword has its own
    z = (H @ x[..., None])[..., 0]
    channel = Quantized.uniform(2, 0.76, noise_var=noise_var, fixed=True)
    y = channel.measure(z + noise_var[..., None].sqrt() * torch.randn_like(z))

    prior = Symbols(mapper.constellation.points)
    detector = UnrolledAMP(6, prior=prior, channel=channel, algorithm="gvamp", damping=0.8)
    fed_back, rates = torch.zeros(codewords, USES, USERS, BITS), []
    for count in range(1, rounds + 1):
        prior.probabilities = LLRs2SymbolLogits(BITS, device="cpu")(fed_back).softmax(-1)
        extrinsic = detector(y, H).prior.llrs - fed_back
        decoded = decoder(extrinsic.flatten(1))
        fed_back = (decoded.view_as(extrinsic) - extrinsic).clamp(-20, 20)
        rates.append(float(((decoded > 0) != coded).any(-1).float().mean()))
        print(f"Round {count}: {rates[-1]:.1%} of the codewords are wrong")
    return rates


if __name__ == "__main__":
    main()
