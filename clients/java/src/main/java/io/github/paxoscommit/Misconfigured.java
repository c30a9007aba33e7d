package io.github.paxoscommit;

import java.io.IOException;
import java.security.cert.CertificateException;
import javax.net.ssl.SSLException;

/** A failure that comes from a mistake in client.toml or its files, so that asking the node again would not help. */
final class Misconfigured extends IOException {
    static final String WRONG_PORT =
            "this is not a node's HTTP port: check http under [[nodes]], which is not the port of address or gossip";
    static final String NEEDS_TLS = "it refuses plain HTTP: if the cluster has TLS, set ca_file to its ca.pem";

    private static final long serialVersionUID = 1;

    Misconfigured(String message) {
        super(message);
    }

    /** Returns the mistake that a failure of TLS points to, or else the failure itself. */
    static IOException explain(IOException failure) {
        if (!(failure instanceof SSLException)) {
            return failure;
        }
        if (failure.getCause() instanceof CertificateException refusal) {
            Throwable reason = refusal.getCause() == null ? refusal : refusal.getCause();
            return new Misconfigured("its certificate is not accepted (" + reason.getMessage() + "): "
                    + "ca_file must be this cluster's ca.pem, and the certificate must name the host in http");
        }
        // The JDK tells the other causes apart only by their messages.
        String message = String.valueOf(failure.getMessage());
        if (message.contains("nrecognized SSL message")) {
            return new Misconfigured(
                    "it does not speak TLS: check the port in http, or remove ca_file if the cluster has no TLS");
        }
        // Only the protocol's port wants a client's certificate.
        return message.contains("certificate_required") ? new Misconfigured(WRONG_PORT) : failure;
    }
}
