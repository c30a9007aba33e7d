#compdef pcnode
# Completion of pcnode for zsh.
_pcnode() {
	local -a reply candidates
	reply=("${(@f)$("${${(Q)words[1]}/#\~\//$HOME/}" __complete "${(@Q)words[2,CURRENT-1]}" "$PREFIX" 2>/dev/null)}")
	case $reply[1] in
	files) compset -P 1 '-*='; _files ;;
	directories) compset -P 1 '-*='; _files -/ ;;
	*)
		candidates=(${${reply[2,-1]%$'\t'}/$'\t'/:})
		_describe pcnode candidates
		;;
	esac
}

if [[ $funcstack[1] == _pcnode ]]; then
	_pcnode "$@" # loaded from $fpath
else
	compdef _pcnode pcnode
fi
