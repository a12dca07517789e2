// The project's own lint rules, which .oxlintrc.json loads as the plugin "nestwire".

/** Whether an assignment is a statement of its own, or the first or last clause of a `for`. */
function standsAlone(node) {
  const { parent } = node;
  if (parent.type === 'ExpressionStatement') return true;
  return parent.type === 'ForStatement' && parent.test !== node;
}

const noAssignmentInExpression = {
  create(context) {
    const check = (node) => {
      if (standsAlone(node)) return;
      context.report({ node, message: 'Write this assignment as a statement of its own.' });
    };
    return { AssignmentExpression: check, UpdateExpression: check };
  },
};

/** `return void stop()` hides a statement in a return. `void promise;`, as a statement, is allowed. */
const noVoidInExpression = {
  create(context) {
    return {
      UnaryExpression(node) {
        if (node.operator !== 'void' || node.parent.type === 'ExpressionStatement') return;
        if (node.parent.type === 'ArrowFunctionExpression') return;
        context.report({ node, message: 'Write what follows "void" as a statement of its own.' });
      },
    };
  },
};

export default {
  meta: { name: 'nestwire' },
  rules: {
    'no-assignment-in-expression': noAssignmentInExpression,
    'no-void-in-expression': noVoidInExpression,
  },
};
