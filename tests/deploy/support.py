"""Configs and certificates for tests."""

import datetime
from pathlib import Path

import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from dclust.deploy.yaml_files import read_document

SHIPPED = Path(__file__).parents[2] / "cluster_configs"


def config(folder, shipped=None, **keys):
    """A config's path. It is one of the shipped files, if one is named, with these keys changed."""
    base = read_document(SHIPPED / f"{shipped}.yaml").data if shipped else {}
    path = Path(folder, "cluster.yaml")
    plain = {key: str(value) if isinstance(value, Path) else value for key, value in keys.items()}
    path.write_text(yaml.safe_dump(base | plain, sort_keys=False))
    return str(path)


def make_certificates(folder):
    """NAME.pem and NAME.key for an authority, `ca`, and for the three roles, which it signs."""
    folder.mkdir(exist_ok=True)
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "scheduler", "worker", "client")}
    names = {name: x509.Name.from_rfc4514_string(f"CN={name}") for name in keys}
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    for name, key in keys.items():
        facts = (
            names["ca"],
            names[name],
            key.public_key(),
            x509.random_serial_number(),
            now - day,
            now + day,
        )
        certificate = (
            x509.CertificateBuilder(*facts)
            .add_extension(x509.BasicConstraints(ca=name == "ca", path_length=None), critical=True)
            .sign(keys["ca"], hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
        (folder / f"{name}.key").write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
    return folder
