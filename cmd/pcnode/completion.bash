# Completion of pcnode for bash.
_pcnode() {
	local words=() i word kind
	# bash makes words of "=" and ":". Join them again, as the program will see them.
	for ((i = 1; i <= COMP_CWORD; i++)); do
		word=${COMP_WORDS[i]}
		if ((i > 1)) && [[ $word == [=:] || ${COMP_WORDS[i - 1]} == [=:] ]]; then
			words[${#words[@]} - 1]+=$word
		else
			words+=("$word")
		fi
	done
	COMPREPLY=()
	{
		read -r kind
		while IFS=$'\t' read -r word _; do COMPREPLY+=("$word"); done
	} < <("${1/#\~\//$HOME/}" __complete "${words[@]}" 2>/dev/null)
	case $kind in
	files) compopt -o default 2>/dev/null ;;
	directories) compopt -o dirnames 2>/dev/null ;;
	esac
	return 0
}

# Before version 4, bash cannot turn on file names for one flag alone.
if type compopt >/dev/null 2>&1; then
	complete -F _pcnode pcnode
else
	complete -o default -F _pcnode pcnode
fi
