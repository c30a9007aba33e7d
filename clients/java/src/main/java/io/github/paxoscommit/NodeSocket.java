package io.github.paxoscommit;

import java.io.FilterOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.net.Proxy;
import java.net.Socket;
import java.net.SocketException;

/**
 * A socket that leaves it to the next read to report a broken connection. A server that refuses a TLS handshake says
 * why and hangs up, which can make a write fail first. The JDK would then close the socket, with the reason unread.
 */
final class NodeSocket extends Socket {
    NodeSocket() {
        super(Proxy.NO_PROXY);
    }

    @Override
    public OutputStream getOutputStream() throws IOException {
        return new FilterOutputStream(super.getOutputStream()) {
            @Override
            public void write(byte[] data, int offset, int length) throws IOException {
                try {
                    out.write(data, offset, length);
                } catch (SocketException e) {
                    // Every write is followed by a read, which fails too once it has had what the server sent.
                }
            }
        };
    }
}
