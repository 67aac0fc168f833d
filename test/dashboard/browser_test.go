package dashboard

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// browser is a headless Chromium. An uncaught exception or a breach of the
// content security policy fails its test.
type browser struct {
	t   testing.TB
	ctx context.Context
}

func findChromium(t testing.TB) string {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Fatal("chromium is not on PATH; run: make test-tools")
	return ""
}

func newBrowser(t testing.TB) *browser {
	// The defaults turn background networking off, and the sandbox only for root.
	ctx, kill := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(findChromium(t)), chromedp.DisableGPU, chromedp.WindowSize(1280, 900),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	messages, silent := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(silent)
		for message, err := range messages {
			// The browser logs each refused request, which tests provoke.
			if err == nil && (message.IsException() || message.Type == "error" && message.Source != "network") {
				t.Errorf("the page logged: %s (%s:%d)", message.Text, message.URL, message.Line+1)
			}
		}
	}()
	t.Cleanup(func() {
		closeTab()
		kill()
		<-silent
	})
	return &browser{t, ctx}
}

func run[T any](b *browser, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, wait.Patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	if err != nil {
		b.t.Fatal(err)
	}
	return result
}

// eval runs a script in which each %s is an argument as a JSON string.
func eval[T any](b *browser, script string, args ...string) T {
	b.t.Helper()
	literals := make([]any, len(args))
	for i, arg := range args {
		literals[i], _ = json.Marshal(arg)
	}
	return run(b, chromedp.Evaluate[T](fmt.Sprintf(script, literals...), chromedp.EvalAwaitPromise))
}

func (b *browser) open(url string) {
	b.t.Helper()
	run(b, chromedp.Navigate(url))
}

func (b *browser) goTo(hash string) {
	b.t.Helper()
	// Until the page has had the event, the last one's buttons are still there.
	eval[bool](b, `new Promise((resolve) => {
		const old = location.hash;
		addEventListener('hashchange', () => resolve(true), { once: true });
		location.hash = %s;
		if (location.hash === old) resolve(true);
	})`, hash)
}

func (b *browser) text(selector string) string {
	b.t.Helper()
	return eval[string](b, `[...document.querySelectorAll(%s)].map((e) => e.innerText).join('\n')`, selector)
}

func (b *browser) count(selector string) int {
	b.t.Helper()
	return eval[int](b, "document.querySelectorAll(%s).length", selector)
}

// see waits until the matching elements show all of the texts.
func (b *browser) see(selector string, texts ...string) {
	b.t.Helper()
	wait.NoError(b.t, selector, func() error {
		shown := b.text(selector)
		for _, text := range texts {
			if !strings.Contains(shown, text) {
				return fmt.Errorf("%q is not in %q; the page says:\n%s", text, shown, b.text("body"))
			}
		}
		return nil
	})
}

func (b *browser) seeCount(selector string, want int) {
	b.t.Helper()
	wait.NoError(b.t, selector, func() error {
		if got := b.count(selector); got != want {
			return fmt.Errorf("%d match, want %d; %s says:\n%s", got, want, eval[string](b, "location.href"), b.text("body"))
		}
		return nil
	})
}

// click aims and clicks in one step, since a live update may move its target.
func (b *browser) click(selector string) {
	b.t.Helper()
	wait.For(b.t, "something to click at "+selector, func() bool {
		return eval[bool](b, `((e) => Boolean(e?.checkVisibility() && !e.disabled && (e.focus(), e.click(), true)))(document.querySelector(%s))`, selector)
	})
}

func (b *browser) press(keys string) {
	b.t.Helper()
	run(b, chromedp.KeyEvent(keys))
}

// fill types text over what a field holds.
func (b *browser) fill(selector, text string) {
	b.t.Helper()
	b.click(selector)
	eval[bool](b, "document.activeElement.select(), true")
	b.press(text)
}

func (b *browser) choose(selector, value string) {
	b.t.Helper()
	b.seeCount(selector, 1)
	eval[bool](b, `((e) => (e.value = %s, e.dispatchEvent(new Event('change', {bubbles: true}))))(document.querySelector(%s))`, value, selector)
}

func (b *browser) resize(width int64) {
	b.t.Helper()
	run(b, chromedp.EmulateViewport(width, 800))
}

// fitsAPhone fails if the present page needs sideways scrolling at 360 pixels.
func (b *browser) fitsAPhone() {
	b.t.Helper()
	b.resize(360)
	if width := eval[int](b, "document.documentElement.scrollWidth"); width > 360 {
		b.t.Errorf("%s is %d pixels wide on a phone", eval[string](b, "location.hash"), width)
	}
	b.resize(1280)
}

// shoot saves the present page in both themes and at both widths, if run with -artifacts.
func (b *browser) shoot(name string) {
	defer b.fitsAPhone()
	if flag.Lookup("test.artifacts").Value.String() != "true" {
		return
	}
	for _, width := range []int64{1280, 375} {
		b.resize(width)
		for _, theme := range []string{"light", "dark"} {
			eval[string](b, "document.documentElement.dataset.theme = %s", theme)
			path := filepath.Join(b.t.ArtifactDir(), fmt.Sprintf("%s-%d-%s.png", name, width, theme))
			if err := os.WriteFile(path, run(b, chromedp.FullScreenshot(100)), 0o600); err != nil {
				b.t.Fatal(err)
			}
		}
	}
}
