# `cargo xtask package` lays the files out, and defines `version` and `tree`.
%global __os_install_post %{nil}
%global _build_id_links none

Name: ampd
Version: %{version}
Release: 1
Summary: Program-context profiler and page-cache advisor
# The C library is linked in. third-party-notices has the other libraries.
License: (MIT OR Apache-2.0) AND LGPL-2.1-or-later
AutoReqProv: no

%description
ampd names the code of a running program that waits for storage, says why, and
advises the kernel so that it waits less. It includes a systemd template unit
that advises one service.

%install
cp -a %{tree}/. %{buildroot}

%files
/usr/bin/ampd
/usr/lib/systemd/system/ampd@.service
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/zsh/site-functions/*
/usr/share/man/man1/*
%doc /usr/share/doc/ampd
