"""A private certificate authority that keeps its keys and certificates in a folder for reuse."""

import contextlib
import datetime
import ipaddress
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from broker_config.files import DamagedError, write_whole

LIFETIME = datetime.timedelta(days=10 * 365)
RENEW_WITHIN = datetime.timedelta(days=90)
BACKDATING = datetime.timedelta(days=2)
"""A certificate is valid from this long before it is made, for hosts whose clocks lag."""

_SUPERSEDED, _REVOKED = "superseded", "revoked"
_REVOCATIONS_LAST = datetime.timedelta(days=100 * 365)
"""Once a list of revocations is out of date, OpenSSL refuses every client."""

Key = ec.EllipticCurvePrivateKey


class Identity(NamedTuple):
    certificate: bytes
    key: bytes


def validity_of(path: Path) -> tuple[float, float] | None:
    """Return a certificate's start and end in Unix time, or None if it cannot be read here."""
    try:
        certificate = _read(path)
    except DamagedError:
        return None
    return certificate.not_valid_before_utc.timestamp(), certificate.not_valid_after_utc.timestamp()


def _read(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except (OSError, ValueError):
        raise DamagedError(
            f"{path} is missing or damaged. Restore it, or deploy to a new folder."
        ) from None


class Authority:
    def __init__(self, folder: Path, now: datetime.datetime | None = None) -> None:
        self._folder = folder
        self._now = now or datetime.datetime.now(datetime.UTC)
        folder.mkdir(mode=0o700, exist_ok=True)
        self._key = self._key_of("authority")
        self._name = _name("srrw authority")
        self.certificate = self._certify(
            "authority", self._name, self._key, _authority_extensions()
        )

    def client(self, name: str) -> Identity:
        """Return a client's certificate and key.

        `name` must be safe as a file name. The broker uses it as the user name.
        """
        return self._identity(name, [x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])])

    def server(self, name: str, addresses: Sequence[str]) -> Identity:
        usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
        # Before version 3.5, mbedTLS compares an IP address only with the DNS names.
        names = dict.fromkeys([*map(_address, addresses), *map(x509.DNSName, addresses)])
        return self._identity(name, [usage, x509.SubjectAlternativeName(names)])

    def has(self, name: str) -> bool:
        """Say whether the identity has a key, or has had one."""
        return (self._folder / f"{name}.pem").exists() or (
            self._folder / _SUPERSEDED / name
        ).exists()

    def revoke(self, name: str) -> None:
        """Revoke every certificate of this identity's key. It gets a new key when next used."""
        if (current := self._folder / f"{name}.pem").exists():
            self._set_aside(current)
        (self._folder / _REVOKED).mkdir(exist_ok=True)
        for path in (self._folder / _SUPERSEDED / name).glob("[!.]*.pem"):
            path.replace(self._folder / _REVOKED / path.name)
        for suffix in (".pem", ".key"):
            (self._folder / f"{name}{suffix}").unlink(missing_ok=True)

    def revocations(self) -> bytes | None:
        """Return the certificate revocation list, or None if it would be empty."""
        serials = {
            _read(path).serial_number for path in (self._folder / _REVOKED).glob("[!.]*.pem")
        }
        if not serials:
            return None
        path = self._folder / "revoked.crl"
        with contextlib.suppress(OSError, ValueError):
            if serials == {one.serial_number for one in x509.load_pem_x509_crl(path.read_bytes())}:
                return path.read_bytes()
        since = self._now - BACKDATING
        builder = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self._name)
            .last_update(since)
            .next_update(self._now + _REVOCATIONS_LAST)
        )
        for serial in sorted(serials):
            builder = builder.add_revoked_certificate(
                x509.RevokedCertificateBuilder(serial, since).build()
            )
        signed = builder.sign(self._key, hashes.SHA256())
        write_whole(path, signed.public_bytes(serialization.Encoding.PEM))
        return path.read_bytes()

    def _set_aside(self, path: Path) -> None:
        """Keep a copy of a certificate that is being replaced.

        It stays valid for a while, so a later revocation must cover it too.
        """
        folder = self._folder / _SUPERSEDED / path.stem
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(folder / f"{_read(path).serial_number:x}.pem", path.read_bytes())

    def _identity(self, name: str, extensions: list[x509.ExtensionType]) -> Identity:
        leaf = x509.BasicConstraints(ca=False, path_length=None)
        certificate = self._certify(name, _name(name), self._key_of(name), [leaf, *extensions])
        return Identity(certificate, (self._folder / f"{name}.key").read_bytes())

    def _key_of(self, name: str) -> Key:
        path = self._folder / f"{name}.key"
        if not (path.exists() and path.stat().st_size) and not path.with_suffix(".pem").exists():
            pem = ec.generate_private_key(ec.SECP256R1()).private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
            write_whole(path, pem, 0o600)
        try:
            key = serialization.load_pem_private_key(path.read_bytes(), None)
        except (OSError, ValueError, TypeError):
            key = None
        if not isinstance(key, Key):
            raise DamagedError(
                f"{path} is missing or damaged. Restore it, or deploy to a new folder."
            )
        return key

    def _certify(
        self, name: str, subject: x509.Name, key: Key, extensions: list[x509.ExtensionType]
    ) -> bytes:
        """Return a certificate for this key.

        The stored one is reused, unless its extensions differ or under 90 days are left.
        """
        path = self._folder / f"{name}.pem"
        # Python 3.13 verifies strictly, and wants the two key identifiers.
        extensions = [
            *extensions,
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ]
        if path.exists() and self._still_serves(path.read_bytes(), extensions):
            return path.read_bytes()
        if validity_of(path):
            self._set_aside(path)
        builder = (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(self._name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(self._now - BACKDATING)
            .not_valid_after(self._now + LIFETIME)
        )
        for extension in extensions:
            builder = builder.add_extension(
                extension, isinstance(extension, x509.BasicConstraints | x509.KeyUsage)
            )
        signed = builder.sign(self._key, hashes.SHA256())
        write_whole(path, signed.public_bytes(serialization.Encoding.PEM))
        return path.read_bytes()

    def _still_serves(self, pem: bytes, extensions: list[x509.ExtensionType]) -> bool:
        try:
            stored = x509.load_pem_x509_certificate(pem)
        except ValueError:
            return False
        same = [extension.value for extension in stored.extensions] == extensions
        return same and stored.not_valid_after_utc > self._now + RENEW_WITHIN


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _address(text: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(text))
    except ValueError:
        return x509.DNSName(text)


def _authority_extensions() -> list[x509.ExtensionType]:
    usage = x509.KeyUsage(
        key_cert_sign=True,
        crl_sign=True,
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return [x509.BasicConstraints(ca=True, path_length=0), usage]
