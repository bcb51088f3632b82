// Puts Mbed TLS's own client or server, with its own sockets, timers and cookies, in front of plain UDP on loopback.
//
// Usage: mbedtls_relay client|server PORT TARGET_PORT IDENTITY KEY SUITE
// A client takes plain datagrams at PORT and sends them on over DTLS. A server takes DTLS and sends them on in plain.

#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <mbedtls/net_sockets.h>
#include <mbedtls/ssl.h>
#include <mbedtls/ssl_cookie.h>
#include <mbedtls/timing.h>
#include <psa/crypto.h>

static const char *const LOOPBACK = "127.0.0.1";
static const unsigned char CONNECTION_ID[] = {1, 2, 3, 4, 5, 6};

static void require(int code, const char *step) {
    if (code != 0) {
        printf("%s fails with -%#x\n", step, (unsigned)-code);
        exit(1);
    }
}

static bool handshake(mbedtls_ssl_context *ssl) {
    int code = MBEDTLS_ERR_SSL_WANT_READ;
    while (code == MBEDTLS_ERR_SSL_WANT_READ) {
        code = mbedtls_ssl_handshake(ssl);
    }
    if (code != 0) {
        return false;
    }
    int has_id = 0;
    require(mbedtls_ssl_get_peer_cid(ssl, &has_id, NULL, NULL), "reading the connection ID");
    printf("connected with %s, %s connection IDs\n", mbedtls_ssl_get_ciphersuite(ssl), has_id ? "with" : "without");
    return true;
}

// Returns when the session ends.
static void relay(mbedtls_ssl_context *ssl, mbedtls_net_context *secure, mbedtls_net_context *plain) {
    mbedtls_ssl_set_bio(ssl, secure, mbedtls_net_send, mbedtls_net_recv, NULL);
    require(mbedtls_net_set_nonblock(secure), "setting up the socket");
    struct pollfd sockets[] = {{.fd = secure->fd, .events = POLLIN}, {.fd = plain->fd, .events = POLLIN}};
    unsigned char message[2048];
    while (poll(sockets, 2, -1) > 0) {
        if (sockets[0].revents != 0) {
            int length = mbedtls_ssl_read(ssl, message, sizeof message);
            if (length > 0) {
                mbedtls_net_send(plain, message, (size_t)length);
            } else if (length != MBEDTLS_ERR_SSL_WANT_READ) {
                return;
            }
        }
        if (sockets[1].revents != 0) {
            int length = mbedtls_net_recv(plain, message, sizeof message);
            if (length > 0 && mbedtls_ssl_write(ssl, message, (size_t)length) < 0) {
                return;
            }
        }
    }
}

int main(int count, char **arguments) {
    if (count != 7 || setvbuf(stdout, NULL, _IOLBF, 0) != 0) {
        return 2;
    }
    bool is_server = strcmp(arguments[1], "server") == 0;
    const unsigned char *identity = (unsigned char *)arguments[4];
    const unsigned char *key = (unsigned char *)arguments[5];
    const int suites[] = {mbedtls_ssl_get_ciphersuite_id(arguments[6]), 0};

    require(psa_crypto_init(), "starting");
    mbedtls_ssl_config config;
    mbedtls_ssl_config_init(&config);
    int role = is_server ? MBEDTLS_SSL_IS_SERVER : MBEDTLS_SSL_IS_CLIENT;
    require(mbedtls_ssl_config_defaults(&config, role, MBEDTLS_SSL_TRANSPORT_DATAGRAM, MBEDTLS_SSL_PRESET_DEFAULT),
            "configuring");
    mbedtls_ssl_conf_ciphersuites(&config, suites);
    require(mbedtls_ssl_conf_psk(&config, key, strlen(arguments[5]), identity, strlen(arguments[4])), "the key");
    require(mbedtls_ssl_conf_cid(&config, sizeof CONNECTION_ID, MBEDTLS_SSL_UNEXPECTED_CID_IGNORE), "the ID's length");
    mbedtls_ssl_cookie_ctx cookies;
    mbedtls_ssl_cookie_init(&cookies);
    require(mbedtls_ssl_cookie_setup(&cookies), "the cookie key");
    mbedtls_ssl_conf_dtls_cookies(&config, mbedtls_ssl_cookie_write, mbedtls_ssl_cookie_check, &cookies);

    mbedtls_ssl_context ssl;
    mbedtls_timing_delay_context timer;
    mbedtls_ssl_init(&ssl);
    require(mbedtls_ssl_setup(&ssl, &config), "setting up");
    mbedtls_ssl_set_timer_cb(&ssl, &timer, mbedtls_timing_set_delay, mbedtls_timing_get_delay);

    mbedtls_net_context listener;
    require(mbedtls_net_bind(&listener, LOOPBACK, arguments[2], MBEDTLS_NET_PROTO_UDP), "listening");
    printf("listening on %s://%s:%s\n", is_server ? "coaps" : "coap", LOOPBACK, arguments[2]);
    for (;;) {
        mbedtls_net_context caller;
        mbedtls_net_context target;
        unsigned char address[16];
        size_t length = 0;
        require(mbedtls_net_accept(&listener, &caller, address, sizeof address, &length), "accepting");
        require(mbedtls_net_connect(&target, LOOPBACK, arguments[3], MBEDTLS_NET_PROTO_UDP), "connecting");
        mbedtls_net_context *secure = is_server ? &caller : &target;

        require(mbedtls_ssl_session_reset(&ssl), "resetting");
        require(mbedtls_ssl_set_cid(&ssl, MBEDTLS_SSL_CID_ENABLED, CONNECTION_ID, sizeof CONNECTION_ID), "the ID");
        if (is_server) {
            require(mbedtls_ssl_set_client_transport_id(&ssl, address, length), "the client's address");
        }
        mbedtls_ssl_set_bio(&ssl, secure, mbedtls_net_send, NULL, mbedtls_net_recv_timeout);
        if (handshake(&ssl)) {
            relay(&ssl, secure, is_server ? &target : &caller);
        }
        mbedtls_net_free(&caller);
        mbedtls_net_free(&target);
    }
}
