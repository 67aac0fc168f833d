package admin

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/problem"
)

const maxAnswer = 16 << 20

// URL returns the address of the agent of the configuration's region.
func URL(cfg *config.Config) string {
	switch {
	case cfg.Local().Agent != "":
		return strings.TrimRight(cfg.Local().Agent, "/")
	case cfg.TLS.Cert != "":
		return "https://" + cfg.Listen.Agent
	}
	return "http://" + cfg.Listen.Agent
}

// Get asks the region's agent. Its refusal is a *problem.Problem.
func Get[Answer any](ctx context.Context, cfg *config.Config, path string) (Answer, error) {
	return call[Answer](ctx, cfg, http.MethodGet, path, nil)
}

// Post is Get for a route that takes a body.
func Post[Answer, Request any](ctx context.Context, cfg *config.Config, path string, request Request) (Answer, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return *new(Answer), err
	}
	return call[Answer](ctx, cfg, http.MethodPost, path, body)
}

func call[Answer any](ctx context.Context, cfg *config.Config, method, path string, body []byte) (answer Answer, err error) {
	roots, err := cfg.TLS.ServerAuthorities()
	if err != nil {
		return answer, err
	}
	request, err := http.NewRequestWithContext(ctx, method, URL(cfg)+path, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	request.Header.Set("Content-Type", "application/json")
	if cfg.AdminToken != "" {
		request.Header.Set("Authorization", "Bearer "+cfg.AdminToken)
	}
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxAnswer)); err != nil {
		return answer, err
	}
	if response.StatusCode != http.StatusOK {
		return answer, problem.Parse(response.StatusCode, body)
	}
	if json.Unmarshal(body, &answer) != nil {
		return answer, fmt.Errorf("%s is not the agent of %s", URL(cfg), cfg.Region)
	}
	return answer, nil
}
