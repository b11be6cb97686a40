"""Throw-away certificates and users for the test broker."""

import subprocess

from deploy.kafka.broker import free_port

USER, PASSWORD, KEY_PASSWORD = "tester", "correct-horse-battery", "key-pass-phrase"
SCOPE = "kafka"
LIMITED = "limited"  # a user who may do only what a test grants


def secure_broker_options(folder):
    """Writes ca.pem, client.pem and client.key. The SSL listener demands a client certificate."""

    def openssl(command):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)

    request = "req -x509 -newkey rsa:2048 -days 2"
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    openssl(f"{request} -nodes -subj /CN=test-ca -keyout ca.key -out ca.pem -addext keyUsage=critical,keyCertSign")
    openssl(f"{request} -nodes -subj /CN=broker -keyout broker.key -out broker.pem {signed}")
    openssl(f"{request} -passout pass:{KEY_PASSWORD} -subj /CN=client -keyout client.key -out client.pem {signed}")
    (folder / "keystore.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.pem").read_text())
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": f"User:ANONYMOUS;User:{USER};User:CN=client",
    }
    modules = "org.apache.kafka.common.security"
    for listener in ("sasl_ssl", "sasl_plaintext"):
        plain = f'{modules}.plain.PlainLoginModule required user_{USER}="{PASSWORD}" user_{LIMITED}="{PASSWORD}";'
        properties[f"listener.name.{listener}.plain.sasl.jaas.config"] = plain
        # The broker checks each token's subject, scope and expiry, but no signature. It ends a session that expires.
        oauth = f'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="{SCOPE}"'
        oauth = f"{modules}.oauthbearer.OAuthBearerLoginModule required {oauth};"
        properties[f"listener.name.{listener}.oauthbearer.sasl.jaas.config"] = oauth
        properties[f"listener.name.{listener}.oauthbearer.connections.max.reauth.ms"] = 3_600_000
        for bits in (256, 512):
            scram = f"{modules}.scram.ScramLoginModule required;"
            properties[f"listener.name.{listener}.scram-sha-{bits}.sasl.jaas.config"] = scram
    return {
        "listeners": {protocol: free_port() for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")},
        "properties": properties,
        "format_options": [f"--add-scram=SCRAM-SHA-{bits}=[name={USER},password={PASSWORD}]" for bits in (256, 512)],
    }
