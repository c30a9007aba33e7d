package webhook

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"
)

const (
	// minSecret is there because whoever sees one request can try secrets at leisure.
	minSecret = 16
	maxSkew   = 5 * time.Minute
)

var errShortSecret = fmt.Errorf("the secret must have at least %d bytes", minSecret)

func signature(secret, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(timestamp + "."))
	mac.Write(body)
	return "v1=" + hex.EncodeToString(mac.Sum(nil))
}

func sign(h http.Header, secret string, now time.Time, body []byte) {
	timestamp := strconv.FormatInt(now.Unix(), 10)
	h.Set(timestampHeader, timestamp)
	h.Set(signatureHeader, signature(secret, timestamp, body))
}

// Verify returns the body of a request of the contract, if one of the secrets
// signed it within five minutes of now. Its errors are fit to send back.
func Verify(r *http.Request, secrets ...string) ([]byte, error) {
	return verify(r, time.Now(), secrets)
}

func verify(r *http.Request, now time.Time, secrets []string) ([]byte, error) {
	body, err := readAtMost(r.Body, maxRequest)
	if err != nil {
		return nil, err
	}
	timestamp := r.Header.Get(timestampHeader)
	signed := false
	for _, secret := range secrets {
		if len(secret) < minSecret {
			return nil, errShortSecret
		}
		signed = signed || hmac.Equal([]byte(r.Header.Get(signatureHeader)), []byte(signature(secret, timestamp, body)))
	}
	if !signed {
		return nil, errors.New("the signature is missing or wrong")
	}
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || now.Sub(time.Unix(seconds, 0)).Abs() > maxSkew {
		return nil, fmt.Errorf("the timestamp is not within %v of the service's clock", maxSkew)
	}
	return body, nil
}
