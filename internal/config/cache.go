package config

import (
	"errors"
	"net/url"
	"time"
)

// Cache is the `cache` section. It is off without Redis.
type Cache struct {
	Redis string        `yaml:"redis"`
	TTL   time.Duration `yaml:"ttl"`
}

func (c *Cache) validate() error {
	if u, err := url.Parse(c.Redis); c.Redis != "" && (err != nil || u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix") {
		return errors.New("cache.redis must be a URL such as redis://127.0.0.1:6379/0")
	}
	if c.TTL < time.Second {
		return errors.New("cache.ttl must be 1s or more, such as 5m")
	}
	return nil
}
